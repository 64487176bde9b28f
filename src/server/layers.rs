//! The layers that a request passes on its way to the proxy, outermost first.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Response};
use hyper::body::Incoming;
use tower::{Service, ServiceBuilder, ServiceExt, service_fn};

use super::connection::Session;
use super::record::{Record, Recorded};
use super::tunnel;
use crate::failure::{Cause, Failure};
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
    let session = session.clone();
    ServiceBuilder::new()
        .map_request(move |request| Visit { request, arrived: session.shared.clock.uptime(), session: session.clone() })
        .layer_fn(record)
        .layer_fn(admit)
        .service_fn(|Visit { request, session, arrived }| async move {
            Ok(session.shared.proxy.handle(&session.client, request, arrived).await)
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
            match check_access(&visit.session, visit.request.headers()).await {
                Ok(()) => inner.oneshot(visit).await,
                Err(failure) => Ok(Reply::failure(&failure, None)),
            }
        }
    })
}

async fn check_access(Session { shared, client, .. }: &Session, headers: &http::HeaderMap) -> Result<(), Failure> {
    if !shared.clients.admit(client.address) {
        return Err(Cause::ClientDenied.because(format_args!("this proxy does not serve {}", client.address)));
    }
    match &shared.users {
        Some(users) if !Box::pin(users.authenticate(headers)).await => {
            Err(Cause::CredentialsNeeded.because("this proxy needs a valid user name and password"))
        }
        _ => Ok(()),
    }
}
