//! Listening on TCP, so that idle connections cannot keep a peer out.

use std::{
    collections::BTreeMap,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::Notify,
};
use tracing::{debug, warn};

/// From accepting a connection to its first whole request, handshakes included.
const FIRST_REQUEST: Duration = Duration::from_secs(10);
/// A listener with fewer connections is not the one that has used up the descriptors.
const FEW: usize = 16;
const SQUEEZE: Duration = Duration::from_secs(60);

pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
    limit: usize,
    /// A lower limit, and when descriptors last ran out.
    squeezed: Option<(usize, Instant)>,
    seats: Arc<Seats>,
}

#[derive(Default)]
struct Seats {
    taken: Mutex<BTreeMap<u64, Arc<Activity>>>,
    /// Counts events, to tell which came first.
    clock: AtomicU64,
}

#[derive(Default)]
struct Activity {
    has_asked: AtomicBool,
    /// When a request of its last succeeded, or 0.
    served: AtomicU64,
    is_evicted: Notify,
}

/// A connection's place, until it is dropped.
pub(crate) struct Seat {
    number: u64,
    activity: Arc<Activity>,
    seats: Arc<Seats>,
}

impl Listener {
    pub(crate) fn bind(address: SocketAddr, limit: usize) -> std::io::Result<Self> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Accepted connections inherit this, and so end when their peer's machine is gone.
        socket.set_keepalive(true)?;
        socket.bind(address)?;
        let (address, socket) = (socket.local_addr()?, socket.listen(4096)?);
        Ok(Self { socket, address, limit, squeezed: None, seats: Arc::default() })
    }

    /// The next connection. If there is no room, another makes way.
    pub(crate) async fn accept(&mut self) -> (TcpStream, Seat) {
        const TOO_MANY_OPEN_FILES: i32 = 24;
        let stream = loop {
            match self.socket.accept().await.and_then(|(stream, _)| stream.set_nodelay(true).map(|()| stream))
            {
                Ok(stream) => break stream,
                Err(error) => {
                    let taken = self.seats.taken.lock().len();
                    // Callbacks and the store need descriptors too.
                    if error.raw_os_error() == Some(TOO_MANY_OPEN_FILES) && taken >= FEW {
                        self.squeezed = Some((taken * 3 / 4, Instant::now()));
                        self.seats.leave_at_most(taken * 3 / 4);
                    }
                    warn!(%error, connections = taken, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        };
        self.squeezed.take_if(|(_, since)| since.elapsed() > SQUEEZE);
        if self.seats.leave_at_most(self.squeezed.map_or(self.limit, |(limit, _)| limit) - 1) {
            // So that its descriptor is closed before the next is opened.
            tokio::task::yield_now().await;
        }
        let seat = Seat { number: self.seats.tick(), activity: Arc::default(), seats: self.seats.clone() };
        self.seats.taken.lock().insert(seat.number, seat.activity.clone());
        (stream, seat)
    }
}

impl Seats {
    fn tick(&self) -> u64 {
        self.clock.fetch_add(1, Relaxed) + 1
    }

    /// Returns whether any had to go.
    fn leave_at_most(&self, most: usize) -> bool {
        let mut taken = self.taken.lock();
        let excess = taken.len().saturating_sub(most);
        for _ in 0..excess {
            // Newcomers have a quarter of the seats. Neither they nor the others can take all.
            let served = |activity: &Activity| activity.served.load(Relaxed);
            let has_many_newcomers =
                taken.values().filter(|activity| served(activity) == 0).count() > most / 4;
            let group = taken.iter().filter(|(_, activity)| (served(activity) == 0) == has_many_newcomers);
            let least = group.min_by_key(|(_, activity)| served(activity));
            let evicted = least.map(|(&number, _)| number).and_then(|number| taken.remove(&number));
            evicted.iter().for_each(|activity| activity.is_evicted.notify_one());
        }
        excess > 0
    }
}

impl Seat {
    /// Runs a connection until it ends or loses its seat.
    pub(crate) async fn hold(&self, connection: impl Future<Output = ()>) {
        let stays_silent = async {
            tokio::time::sleep(FIRST_REQUEST).await;
            if self.activity.has_asked.load(Relaxed) {
                std::future::pending().await
            }
        };
        tokio::select! {
            () = connection => {}
            () = stays_silent => debug!("closed a connection that sent no request"),
            () = self.activity.is_evicted.notified() => debug!("closed a connection to make room"),
        }
    }

    /// A whole request has arrived.
    pub(crate) fn was_asked(&self) {
        self.activity.has_asked.store(true, Relaxed);
    }

    /// A request has succeeded.
    pub(crate) fn was_served(&self) {
        self.activity.served.store(self.seats.tick(), Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.taken.lock().remove(&self.number);
    }
}
