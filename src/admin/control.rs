//! The control socket: a Unix socket that takes one command on each connection.

use std::fs::{self, Permissions};
use std::io::{self, BufWriter, Write};
use std::net::Ipv4Addr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::UnixListener;
use tokio::sync::mpsc;

use super::context::Admin;
use super::protocol::{Line, ReplyWriter, Request};
use crate::base::accept::{Connections, Slot};

pub const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_LEN: u64 = 4096;
/// Long enough for `holdfast dump | less`.
const WRITE_TIMEOUT: Duration = Duration::from_secs(60);
const OWNER_AND_GROUP: u32 = 0o660;

pub struct ControlSocket {
    listener: UnixListener,
    path: PathBuf,
    /// Whether the file is removed when this is dropped. During a take-over two daemons have the
    /// socket, and only the one that stays may remove it.
    pub owns_file: bool,
    /// Connections that have asked to take over.
    successors: (mpsc::Sender<UnixStream>, mpsc::Receiver<UnixStream>),
}

impl ControlSocket {
    pub fn bind(path: &Path) -> anyhow::Result<Self> {
        let listener = listen(path)
            .with_context(|| format!("cannot open the control socket {}", path.display()))?;
        Ok(Self { listener, path: path.to_owned(), owns_file: true, successors: mpsc::channel(1) })
    }

    /// Uses the socket at `path` that another daemon has passed to this one.
    pub fn adopt(path: &Path, socket: OwnedFd) -> io::Result<Self> {
        let listener = UnixListener::from_std(socket.into())?;
        Ok(Self { listener, path: path.to_owned(), owns_file: false, successors: mpsc::channel(1) })
    }

    /// Takes commands until another daemon asks to take over, and returns its connection. Commands
    /// that come after that wait in the socket's queue, for whichever daemon stays.
    pub async fn serve(
        &mut self,
        admin: &Arc<Admin>,
        connections: &Arc<Connections>,
    ) -> io::Result<UnixStream> {
        loop {
            let (stream, _) = tokio::select! {
                Some(successor) = self.successors.1.recv() => return Ok(successor),
                accepted = connections.accept(|| self.listener.accept()) => accepted?,
            };
            if let Some(slot) = connections.admit(Ipv4Addr::LOCALHOST.into()) {
                let (admin, successors) = (admin.clone(), self.successors.0.clone());
                tokio::spawn(async move {
                    slot.run(serve_connection(admin, stream, &slot, successors)).await
                });
            }
            tokio::task::yield_now().await;
        }
    }
}

impl AsFd for ControlSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.listener.as_fd()
    }
}

impl Drop for ControlSocket {
    fn drop(&mut self) {
        if self.owns_file {
            fs::remove_file(&self.path).ok();
        }
    }
}

fn listen(path: &Path) -> anyhow::Result<UnixListener> {
    if let Some(folder) = path.parent() {
        fs::create_dir_all(folder)?;
    }
    if let Ok(existing) = fs::symlink_metadata(path) {
        match UnixStream::connect(path) {
            _ if !existing.file_type().is_socket() => bail!("a file that is not a socket is there"),
            Ok(_) => bail!("another daemon is using it"),
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                fs::remove_file(path)?
            }
            Err(error) => return Err(error.into()),
        }
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // The mode is set before the bind, so that the file is never open to others. It is set again
    // afterwards, because the bind applies the umask.
    fchmod(&socket, Mode::from_bits_truncate(OWNER_AND_GROUP))?;
    socket.bind(&SockAddr::unix(path)?)?;
    fs::set_permissions(path, Permissions::from_mode(OWNER_AND_GROUP))?;
    socket.listen(128)?;
    Ok(UnixListener::from_std(socket.into())?)
}

async fn serve_connection(
    admin: Arc<Admin>,
    mut stream: tokio::net::UnixStream,
    slot: &Slot,
    successors: mpsc::Sender<UnixStream>,
) -> io::Result<()> {
    let mut request = Vec::new();
    BufReader::new(&mut stream).take(MAX_REQUEST_LEN).read_until(b'\n', &mut request).await?;
    let (mut stream, _busy) = (stream.into_std()?, slot.busy());
    stream.set_nonblocking(false)?;
    stream.set_write_timeout(Some(WRITE_TIMEOUT))?;
    if matches!(serde_json::from_slice(&request), Ok(Request::TakeOver)) {
        let Err(refused) = successors.try_send(stream) else { return Ok(()) };
        stream = refused.into_inner();
    }
    // A command may walk the whole cache, so it runs on a blocking thread.
    tokio::task::spawn_blocking(move || answer(&admin, &request, &stream)).await?
}

fn answer(admin: &Admin, request: &[u8], stream: &UnixStream) -> io::Result<()> {
    let mut out = ReplyWriter(BufWriter::new(stream));
    let request =
        serde_json::from_slice(request).context("the daemon does not understand this command");
    match request.and_then(|request| admin.execute(request, &mut out)) {
        Ok(()) => out.line(&Line::<()>::End)?,
        Err(error) => out.line(&Line::<()>::Error(format!("{error:#}")))?,
    }
    out.0.flush()
}
