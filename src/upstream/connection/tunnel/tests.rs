use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::super::dial::testing::{dialer, site_at};
use super::super::names::testing::NameServer;
use super::*;

const HELLO: &[u8] = b"\x16\x03\x01hello";
const LOCAL: Reach = Reach::LoopbackClient;
const ROUND_TRIP: Duration = Duration::from_secs(5);

struct Scene {
    listener: TcpListener,
    site: Url,
    ready: Arc<Ready>,
}

impl Scene {
    async fn new(places: usize, scarce_descriptor: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let ready = Ready::new(dialer(NameServer::start("127.0.0.1").1), Arc::default());
        Self { site: site_at(&listener), listener, ready: Arc::new(ready.with_limits(places, scarce_descriptor)) }
    }

    /// With room for one ready connection, a tunnel that has been given it, and the server's end of that.
    async fn with_tunnel() -> (Self, Stream, TcpStream) {
        let scene = Self::new(1, u64::MAX).await;
        scene.want(2).await;
        let (tunnel, server) = (scene.ready.tunnel(&scene.site, LOCAL).unwrap(), scene.accept().await);
        // So that the next to be accepted is a replacement.
        scene.ready.clear();
        (scene, tunnel, server)
    }

    async fn want(&self, tunnels: usize) -> usize {
        (0..tunnels).for_each(|_| self.ready.note(&self.site, LOCAL, ROUND_TRIP, true));
        loop {
            match self.ready.count() {
                (waiting, all) if waiting == all => return all,
                _ => tokio::task::yield_now().await,
            }
        }
    }

    async fn accept(&self) -> TcpStream {
        self.listener.accept().await.unwrap().0
    }

    async fn ready_after(&self, seconds: u64) -> usize {
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(seconds)).await;
        tokio::time::resume();
        self.ready.tidy();
        self.want(0).await
    }

    fn count(&self, count: Count) -> u64 {
        self.ready.metrics.totals().count(count)
    }
}

async fn expect(stream: &mut (impl AsyncRead + Unpin), bytes: &[u8]) {
    let mut got = vec![0; bytes.len()];
    tokio::time::timeout(Duration::from_secs(20), stream.read_exact(&mut got)).await.unwrap().unwrap();
    assert_eq!(got, bytes);
}

/// The client sends `first` in two pieces, and gets an answer from the connection that `server` ends with.
async fn converse(mut tunnel: Stream, first: &[u8], server: impl Future<Output = TcpStream>) {
    let client = async {
        for piece in first.chunks(5) {
            tunnel.write_all(piece).await.unwrap();
        }
        expect(&mut tunnel, b"answer").await;
        tunnel.write_all(b"more").await.unwrap();
    };
    tokio::join!(client, async {
        let mut server = server.await;
        expect(&mut server, first).await;
        server.write_all(b"answer").await.unwrap();
        expect(&mut server, b"more").await;
    });
}

#[tokio::test]
async fn a_host_gets_ready_connections_from_its_second_tls_tunnel_until_one_carries_something_else() {
    let scene = Scene::new(1, u64::MAX).await;
    for (first, wanted) in [(&b"SSH-2.0"[..], 0), (b"SSH-2.0", 0), (HELLO, 0), (HELLO, 1), (b"GET /", 0)] {
        let dialed = scene.ready.dialer.dial(&scene.site, LOCAL).await.unwrap();
        scene.ready.tunnel_on(dialed, &scene.site, LOCAL).write_all(first).await.unwrap();
        assert_eq!(scene.want(0).await, wanted);
    }
}

#[tokio::test]
async fn they_are_bounded_for_a_host_and_in_all_and_give_way_when_descriptors_are_short() {
    for (places, scarce_descriptor, expected) in [(100, u64::MAX, 6), (4, u64::MAX, 4), (100, 0, 0)] {
        assert_eq!(Scene::new(places, scarce_descriptor).await.want(50).await, expected);
    }
}

#[tokio::test]
async fn old_ones_are_replaced_until_interest_ends() {
    let scene = Scene::new(100, u64::MAX).await;
    scene.want(2).await;
    assert_eq!((scene.ready_after(20).await, scene.count(Count::ReadyOpened)), (2, 4));
    assert_eq!((scene.ready_after(45).await, scene.count(Count::ReadyOpened)), (0, 4));
}

#[tokio::test]
async fn one_to_loopback_never_goes_to_a_remote_client() {
    let scene = Scene::new(1, u64::MAX).await;
    scene.want(2).await;
    assert!(scene.ready.tunnel(&scene.site, Reach::RemoteClient).is_none());
    assert!(scene.ready.tunnel(&scene.site, LOCAL).is_some());
}

#[tokio::test]
async fn one_that_the_server_has_closed_is_neither_used_nor_replaced() {
    let scene = Scene::new(1, u64::MAX).await;
    scene.want(2).await;
    drop(scene.accept().await);
    assert!(scene.ready.tunnel(&scene.site, LOCAL).is_none());
    assert_eq!(scene.ready_after(1).await, 0);
}

#[tokio::test]
async fn a_live_one_carries_the_tunnel() {
    let (_scene, tunnel, server) = Scene::with_tunnel().await;
    converse(tunnel, HELLO, async { server }).await;
}

#[tokio::test]
async fn a_server_that_speaks_first_is_heard() {
    let (scene, mut tunnel, mut server) = Scene::with_tunnel().await;
    server.write_all(b"220 ready").await.unwrap();
    expect(&mut tunnel, b"220 ready").await;
    converse(tunnel, b"EHLO client", async { server }).await;
    assert_eq!(scene.count(Count::ReadyReplaced), 0);
}

#[tokio::test]
async fn the_greeting_is_sent_again_if_the_connection_closes_or_stays_silent() {
    for closes in [true, false] {
        let (scene, tunnel, mut dead) = Scene::with_tunnel().await;
        let server = async {
            expect(&mut dead, HELLO).await;
            let _open = (!closes).then_some(dead);
            scene.accept().await
        };
        converse(tunnel, HELLO, server).await;
        assert_eq!(scene.count(Count::ReadyReplaced), 1);
    }
}

#[tokio::test]
async fn what_could_not_be_sent_again_goes_only_to_a_new_connection() {
    let (scene, tunnel, mut unused) = Scene::with_tunnel().await;
    converse(tunnel, b"POST /order", scene.accept()).await;
    assert_eq!(unused.read(&mut [0]).await.unwrap(), 0);
}
