//! The PCF's end of the admin socket.

use std::{
    fs, io,
    os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{UnixListener, UnixStream},
};
use tracing::debug;

use super::{Control, admin::line};
use crate::StartError;

/// The largest component and settings, in base64.
const MAX_REQUEST: u64 = 24 << 20;

/// Removes its socket when it is dropped.
pub(crate) struct Socket {
    socket: UnixListener,
    path: PathBuf,
    owner: u32,
}

impl Socket {
    pub(crate) async fn bind(path: &Path) -> Result<Self, StartError> {
        let place = path.display().to_string();
        let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
        let refusal = match is_socket {
            true => Some(
                UnixStream::connect(path).await.err().ok_or_else(|| StartError::SecondPcf(place.clone()))?,
            ),
            false => None,
        };
        let bind = || {
            // One that a killed PCF left behind. Any other file is not ours to remove.
            if refusal.is_some_and(|error| error.kind() == io::ErrorKind::ConnectionRefused) {
                fs::remove_file(path)?;
            }
            let socket = UnixListener::bind(path)?;
            fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
            Ok(Self { socket, path: path.into(), owner: fs::metadata(path)?.uid() })
        };
        bind().map_err(StartError::listen("admin.socket", place))
    }

    pub(crate) async fn serve(&self, control: &Arc<Control>) {
        loop {
            let Ok((stream, _)) = self.socket.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            // Someone may have connected in the moment before the socket's mode was set.
            if stream.peer_cred().is_ok_and(|peer| [self.owner, 0].contains(&peer.uid())) {
                let control = control.clone();
                tokio::spawn(async move {
                    if let Err(error) = converse(&control, stream).await {
                        debug!(%error, "an admin connection failed");
                    }
                });
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        // The next start removes it otherwise.
        let _ = fs::remove_file(&self.path);
    }
}

async fn converse(control: &Arc<Control>, mut stream: UnixStream) -> io::Result<()> {
    let mut request = Vec::new();
    BufReader::new((&mut stream).take(MAX_REQUEST)).read_until(b'\n', &mut request).await?;
    let response = match serde_json::from_slice(&request) {
        Ok(request) => control.carry_out(request).await,
        Err(error) => {
            Err(format!("the PCF cannot read the request ({error}); use its own version of `arpeggio`"))
        }
    };
    stream.write_all(&line(&response)?).await
}
