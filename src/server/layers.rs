//! The layers that a request passes on its way to the proxy, outermost first.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use parking_lot::Mutex;
use tower::{Service, ServiceBuilder, ServiceExt, service_fn};

use super::connection::Session;
use super::record::{Record, Recorded};
use super::tunnel;
use crate::failure::Cause;
use crate::proxy::Reply;

/// A service that answers every request.
pub(super) trait Handler<In, Out>:
    Service<In, Response = Out, Error = Infallible, Future: Send + 'static> + Clone + Send + 'static
{
}

impl<In, Out, S> Handler<In, Out> for S where
    S: Service<In, Response = Out, Error = Infallible, Future: Send + 'static> + Clone + Send + 'static
{
}

/// A request with what the layers need, so that they hold no state to clone for each call.
struct Visit {
    request: Request<Incoming>,
    session: Arc<Session>,
    arrived: Duration,
}

pub(super) fn stack(session: &Arc<Session>) -> impl Handler<Request<Incoming>, Response<Recorded>> + use<> {
    let current = Arc::new(Mutex::new(session.clone()));
    ServiceBuilder::new()
        .map_request(move |request| {
            let mut session = current.lock();
            if session.generation.is_retired() {
                *session = Arc::new(session.renewed());
            }
            Visit { request, arrived: session.shared.core.clock.uptime(), session: session.clone() }
        })
        .layer_fn(record)
        .layer_fn(admit)
        .service_fn(|Visit { request, session, arrived }| async move {
            Ok(session.generation.proxy.handle(&session.client, request, arrived).await)
        })
}

/// Logs and counts each request when its answer or its tunnel ends.
fn record(inner: impl Handler<Visit, Reply>) -> impl Handler<Visit, Response<Recorded>> {
    service_fn(move |visit: Visit| {
        let mut record = Record::open(visit.session.clone(), &visit.request, visit.arrived);
        let replying = inner.clone().oneshot(visit);
        async move {
            let Ok(Reply { response, report, tunnel }) = replying.await;
            record.answered(response.status(), report);
            Ok(match tunnel {
                Some(ends) => {
                    tunnel::start(*ends, record);
                    response.map(|body| Recorded::new(body, None))
                }
                None => response.map(|body| Recorded::new(body, Some(record))),
            })
        }
    })
}

/// Turns away clients that are not allowed, or have not proved who they are.
fn admit(inner: impl Handler<Visit, Reply>) -> impl Handler<Visit, Reply> {
    service_fn(move |visit: Visit| {
        let inner = inner.clone();
        async move {
            match intervene(&visit.session, &visit.request).await {
                None => inner.oneshot(visit).await,
                Some(reply) => Ok(*reply),
            }
        }
    })
}

/// The answer to a request that is not to reach the proxy.
fn intervene<'a>(
    session: &'a Session,
    request: &'a Request<Incoming>,
) -> impl Future<Output = Option<Box<Reply>>> + 'a {
    let Session { generation, client, .. } = session;
    let refusal = |failure| Some(Box::new(Reply::failure(&failure, None)));
    let early = if generation.clients.admit(client.address) {
        // Browsers fetch it before they know that there is a proxy to log in to.
        generation.proxy.auto_config(client, request).map(Box::new)
    } else {
        refusal(Cause::ClientDenied.because(format_args!("this proxy does not serve {}", client.address)))
    };
    // Inside a tunnel, the CONNECT has proved it.
    let (users, headers) =
        (generation.users.as_ref().filter(|_| early.is_none() && client.intercepted.is_none()), request.headers());
    async move {
        match users {
            Some(users) if !Box::pin(users.authenticate(headers)).await => {
                refusal(Cause::CredentialsNeeded.because("this proxy needs a valid user name and password"))
            }
            _ => early,
        }
    }
}
