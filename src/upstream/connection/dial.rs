//! From a name to a TCP connection: finds the addresses, vets each of them each time, and races the rest.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use rustix::io::Errno;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::names::{Names, Resolved};
use crate::access::Destinations;
use crate::semantics::target::Url;
use crate::support::failure::{Cause, Failure};
use crate::upstream::timed_out;

/// RFC 8305 §5: how long one address is tried alone before the next joins in.
const HEAD_START: Duration = Duration::from_millis(250);
/// How long remembered addresses may be silent before the name is looked up again.
const DOUBT_AFTER: Duration = Duration::from_secs(1);

/// Who chose a destination, which decides what it may be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reach {
    Operator,
    LoopbackClient,
    RemoteClient,
}

#[derive(Clone)]
pub(super) struct Dialer {
    pub destinations: Arc<Destinations>,
    pub names: Arc<Names>,
    pub timeout: Duration,
}

pub(super) struct Dialed {
    pub stream: TcpStream,
    pub address: SocketAddr,
    /// The time spent on the name.
    pub look_up: Duration,
    /// The time spent on the addresses, which is a round trip if the first answers.
    pub connect: Duration,
}

impl Dialer {
    pub async fn dial(&self, site: &Url, reach: Reach) -> Result<Dialed, Failure> {
        let host = site.bare_host();
        if let Ok(ip) = host.parse::<IpAddr>() {
            return self.connect(site, reach, vec![(ip, 0).into()], Duration::ZERO).await;
        }
        let unresolved = |why| {
            let cause = if super::resolver::lacks_descriptors() { Cause::TooManyConnections } else { Cause::Dns };
            cause.because(format_args!("the origin's name cannot be resolved: {why}"))
        };
        let Resolved { addresses, is_new, took } =
            self.names.resolve(host, reach == Reach::Operator).await.map_err(unresolved)?;
        if is_new {
            return self.connect(site, reach, addresses, took).await;
        }
        // The name may have moved since, and a client on its own would have the new address.
        let mut old = pin!(self.connect(site, reach, addresses.clone(), took));
        let mut new = pin!(async {
            let mut found = self.names.resolve_anew(host, true).await.map_err(unresolved)?;
            found.addresses.retain(|address| !addresses.contains(address));
            self.connect(site, reach, found.addresses, took + found.took).await
        });
        let first = match timeout(DOUBT_AFTER, &mut old).await {
            Ok(outcome) => outcome,
            Err(_) => tokio::select! {
                outcome = &mut old => outcome,
                outcome = &mut new => return if outcome.is_ok() { outcome } else { old.await },
            },
        };
        if first.is_ok() { first } else { new.await.or(first) }
    }

    pub async fn in_time<T>(&self, connecting: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
        let late = |_| timed_out(Cause::ConnectTimeout, "connecting to the origin", self.timeout);
        timeout(self.timeout, connecting).await.map_err(late)?
    }

    pub fn vet(&self, site: &Url, address: SocketAddr, reach: Reach) -> Result<(), Failure> {
        if reach == Reach::Operator {
            return Ok(());
        }
        let verdict =
            self.destinations.check_address(site.bare_host(), address, reach == Reach::LoopbackClient, is_own);
        verdict.map_err(|why| denied(site, why))
    }

    pub fn has_moved(&self, site: &Url, address: SocketAddr) -> bool {
        let host = site.bare_host();
        host.parse::<IpAddr>().is_err() && self.names.has_left(host, address.ip())
    }

    async fn connect(
        &self,
        site: &Url,
        reach: Reach,
        mut addresses: Vec<SocketAddr>,
        look_up: Duration,
    ) -> Result<Dialed, Failure> {
        let mut denial = None;
        addresses.retain_mut(|address| {
            address.set_port(site.port());
            self.vet(site, *address, reach).map_err(|failure| denial = Some(failure)).is_ok()
        });
        let started = Instant::now();
        let none_left = || denial.unwrap_or_else(|| Cause::Dns.because("the origin's name has no address"));
        let (stream, address) = race(addresses, TcpStream::connect).await.ok_or_else(none_left)?.map_err(refused)?;
        stream.set_nodelay(true).map_err(refused)?;
        Ok(Dialed { stream, address, look_up, connect: started.elapsed() })
    }
}

pub(super) fn denied(site: &Url, why: &str) -> Failure {
    Cause::DestinationDenied.because(format_args!(
        "this proxy does not connect to {}:{}: {why}",
        site.host(),
        site.port()
    ))
}

pub(super) fn refused(error: io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::ConnectionRefused => Cause::ConnectionRefused.because("connection refused by the origin"),
        io::ErrorKind::TimedOut => Cause::ConnectTimeout.because("timed out connecting to the origin"),
        _ if Errno::from_io_error(&error) == Some(Errno::MFILE) => {
            Cause::TooManyConnections.because("this proxy has run out of file descriptors")
        }
        _ => Cause::Unreachable.because(format_args!("the origin is unreachable: {error}")),
    }
}

/// Only an address of this machine can be bound. Nothing is sent.
fn is_own(address: IpAddr) -> bool {
    !UdpSocket::bind((address, 0)).is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
}

/// The first connection to succeed, or the last error. `None` if there is no address.
async fn race<S, F: Future<Output = io::Result<S>>>(
    addresses: Vec<SocketAddr>,
    connect: impl Fn(SocketAddr) -> F,
) -> Option<io::Result<(S, SocketAddr)>> {
    let mut untried = addresses.into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut last_error = None;
    loop {
        attempts.extend(untried.next().map(|address| {
            let attempt = connect(address);
            async move { Ok((attempt.await?, address)) }
        }));
        tokio::select! {
            finished = attempts.next() => match finished {
                Some(Err(error)) => last_error = Some(Err(error)),
                finished => return finished.or(last_error),
            },
            () = tokio::time::sleep(HEAD_START), if untried.len() > 0 => {}
        }
    }
}

#[cfg(test)]
pub(super) mod testing {
    use super::*;

    pub fn dialer(names: Arc<Names>) -> Dialer {
        let destinations = Destinations { allow: vec![], deny: vec![], ports: vec![], reserved: vec![] };
        Dialer { destinations: Arc::new(destinations), names, timeout: Duration::from_secs(20) }
    }

    pub fn site_at(listener: &tokio::net::TcpListener) -> Url {
        Url::parse(&format!("https://a.test:{}/", listener.local_addr().unwrap().port())).unwrap()
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::super::names::testing::NameServer;
    use super::testing::{dialer, site_at};
    use super::*;

    #[tokio::test]
    async fn a_remembered_address_that_refuses_has_the_name_looked_up_again() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (server, names) = NameServer::start("127.0.9.9");
        let (dialer, site) = (dialer(names), site_at(&listener));
        let failure = dialer.dial(&site, Reach::Operator).await.err().unwrap();
        assert_eq!((failure.cause, server.queries()), (Cause::ConnectionRefused, 1));
        server.say("127.0.0.1");
        for _ in 0..2 {
            assert_eq!(dialer.dial(&site, Reach::Operator).await.unwrap().address, listener.local_addr().unwrap());
            assert_eq!(server.queries(), 2);
        }
    }

    #[tokio::test]
    async fn a_remembered_address_is_vetted_for_each_client() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (dialer, site) = (dialer(NameServer::start("127.0.0.1").1), site_at(&listener));
        assert!(dialer.dial(&site, Reach::LoopbackClient).await.is_ok());
        assert_eq!(dialer.dial(&site, Reach::RemoteClient).await.err().unwrap().cause, Cause::DestinationDenied);
    }

    fn addresses(list: &str) -> Vec<SocketAddr> {
        list.split(' ').map(|address| SocketAddr::new(address.parse().unwrap(), 80)).collect()
    }

    #[tokio::test(start_paused = true)]
    async fn ipv4_is_tried_a_quarter_of_a_second_after_ipv6_that_never_answers() {
        let started = tokio::time::Instant::now();
        let pretend = |address: SocketAddr| async move {
            if address.is_ipv6() {
                std::future::pending::<()>().await;
            }
            Ok(())
        };
        let order = addresses("2001:db8::1 192.0.2.1 2001:db8::2");
        let ((), winner) = race(order, pretend).await.unwrap().unwrap();
        assert_eq!((winner, started.elapsed()), (addresses("192.0.2.1")[0], HEAD_START));
    }

    #[tokio::test(start_paused = true)]
    async fn refusals_move_on_at_once_and_the_last_one_is_reported() {
        let started = tokio::time::Instant::now();
        let pretend = |address: SocketAddr| async move { Err::<(), _>(io::Error::other(address.ip().to_string())) };
        let error = race(addresses("2001:db8::1 192.0.2.1"), pretend).await.unwrap().unwrap_err();
        assert_eq!((error.to_string(), started.elapsed()), ("192.0.2.1".into(), Duration::ZERO));
    }
}
