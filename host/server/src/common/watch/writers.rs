//! Knows which files a process has written to and not yet closed, whoever it runs as.

use std::{
    collections::BTreeSet,
    mem::MaybeUninit,
    os::{fd::OwnedFd, unix::ffi::OsStrExt},
    path::PathBuf,
};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, Reader, WatchFlags};

#[derive(Default)]
pub(super) struct Writers {
    inotify: Option<OwnedFd>,
    /// Each by its folder's watch and its name.
    open: BTreeSet<(i32, Vec<u8>)>,
}

impl Writers {
    /// `false` where the system cannot tell, as on a network file system.
    pub(super) fn has_any(&mut self, files: &[PathBuf]) -> bool {
        if self.inotify.is_none() && !files.is_empty() {
            self.inotify = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).ok();
        }
        let Some(inotify) = &self.inotify else { return false };
        // The folder, since the file may be a new one. A link may lead to another folder each time.
        let watch = |file: &PathBuf| {
            let file = file.canonicalize().or_else(|_| std::path::absolute(file)).ok()?;
            let events =
                WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE | WatchFlags::MOVED_TO | WatchFlags::DELETE;
            Some((
                inotify::add_watch(inotify, file.parent()?, events).ok()?,
                file.file_name()?.as_bytes().into(),
            ))
        };
        let watched: Vec<(i32, Vec<u8>)> = files.iter().filter_map(watch).collect();

        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = Reader::new(inotify, &mut buffer);
        while let Ok(event) = events.next() {
            let file = (event.wd(), event.file_name().map(|name| name.to_bytes().into()).unwrap_or_default());
            match event.events() {
                ReadFlags::QUEUE_OVERFLOW => self.open.clear(),
                ReadFlags::MODIFY => drop(self.open.insert(file)),
                _ => drop(self.open.remove(&file)),
            }
        }
        self.open.retain(|file| watched.contains(file));
        !self.open.is_empty()
    }
}
