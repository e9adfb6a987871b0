//! A small map that forgets what was used longest ago.

use std::collections::VecDeque;

use parking_lot::Mutex;

/// An upstream has one profile and a few subscriptions, and new ones after each of its restarts.
const CAPACITY: usize = 256;

#[derive(Default)]
pub(super) struct Recent<T>(Mutex<VecDeque<(String, T)>>);

impl<T: Clone> Recent<T> {
    pub(super) fn get(&self, id: &str) -> Option<T> {
        let mut entries = self.0.lock();
        let index = entries.iter().position(|(key, _)| key == id)?;
        let entry = entries.remove(index)?;
        let value = entry.1.clone();
        entries.push_front(entry);
        Some(value)
    }

    pub(super) fn insert(&self, id: &str, value: T) {
        let mut entries = self.0.lock();
        entries.retain(|(key, _)| key != id);
        entries.push_front((id.to_owned(), value));
        entries.truncate(CAPACITY);
    }

    /// Replaces an entry by what `change` makes of it, if that is anything.
    pub(super) fn change(&self, id: &str, change: impl FnOnce(&T) -> Option<T>) {
        if let Some((_, value)) = self.0.lock().iter_mut().find(|(key, _)| key == id)
            && let Some(changed) = change(value)
        {
            *value = changed;
        }
    }

    pub(super) fn remove(&self, id: &str) {
        self.0.lock().retain(|(key, _)| key != id);
    }
}
