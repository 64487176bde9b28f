//! The layers that a request passes on its way to the proxy, outermost first.

mod acme;
pub(super) mod pipeline;
pub(super) mod record;
pub(super) mod tunnel;
pub(super) mod users;

use std::cell::RefCell;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::{CONNECTION, CONTENT_LENGTH, PROXY_AUTHORIZATION};
use http::{HeaderValue, Request, Response, Version};
use hyper::body::{Body as _, Incoming};
use tower::{Service, ServiceBuilder, service_fn};

use self::pipeline::{EarlyAnswer, Pipeline};
use self::record::{Record, Recorded};
use super::connection::departure::Stage;
use super::connection::framing::BodyFraming;
use super::session::Session;
use crate::proxy::{Reply, Replying, Tunnel};
use crate::semantics::fields::request_kind::Wants;
use crate::support::failure::{Cause, Failure};
use crate::support::request_body::{self, RequestBody};
use crate::telemetry::{Outcome, Story};

/// A service that is always ready, and answers every request.
trait Handler<In, Out>:
    Service<In, Response = Out, Error = Infallible, Future: Send + 'static> + Clone + Send + 'static
{
}

impl<In, Out, S> Handler<In, Out> for S where
    S: Service<In, Response = Out, Error = Infallible, Future: Send + 'static> + Clone + Send + 'static
{
}

/// A request, with its body if it has one.
pub(super) type Asked = Request<Option<RequestBody>>;

/// A request with what the layers need, so that they hold no state to clone for each call.
struct Call {
    request: Asked,
    session: Arc<Session>,
    /// Whom it is from: the connection's peer, or the client that a trusted balancer reports.
    visitor: IpAddr,
    arrived: Duration,
    /// Its record's.
    story: Option<Arc<Story>>,
    /// Both are set if it was begun before its turn.
    record: Option<Box<Record>>,
    early_answer: Option<Box<EarlyAnswer>>,
}

impl Call {
    fn new(request: Asked, session: Arc<Session>) -> Self {
        let visitor = session.generation.proxy.balancers.visitor(session.client.address, request.headers());
        Self {
            request,
            visitor,
            arrived: session.shared.services.clock.uptime(),
            session,
            story: None,
            record: None,
            early_answer: None,
        }
    }

    fn take_record(&mut self) -> Box<Record> {
        let new = || Box::new(Record::new(self.session.clone(), &self.request, self.visitor, self.arrived));
        let record = self.record.take().unwrap_or_else(new);
        self.story.clone_from(&record.story);
        record
    }
}

/// For HTTP/1, where hyper must be followed through the input.
pub(super) fn pipelined_stack<'a>(
    session: &Arc<Session>,
    pipeline: &'a Pipeline,
    start_tunnel: fn(Tunnel, Record),
) -> impl hyper::service::Service<
    Request<Incoming>,
    Response = Response<Recorded>,
    Error = Infallible,
    Future: Send + 'static,
> + use<'a> {
    let (current, layers) = (RefCell::new(session.clone()), layers(start_tunnel));
    hyper::service::service_fn(move |request: Request<Incoming>| {
        let length = request.body().size_hint().exact();
        let mut call = Call::new(without_empty_body(request), newest(&mut current.borrow_mut()));
        call.session.activity.note_body_framing(length.map_or(BodyFraming::Chunked, BodyFraming::Length));
        if let Some(letter_case) = call.session.activity.letter_case.take() {
            call.request.extensions_mut().insert(letter_case);
        }
        call.session.activity.look_ahead(pipeline::may_be_overtaken(&call.request));
        if let Some(early) = pipeline.take_next() {
            (call.record, call.early_answer) = (Some(early.record), Some(early.answer));
        }
        layers.clone().call(call)
    })
}

/// For HTTP/2.
pub(super) fn stack(
    mut session: Arc<Session>,
    start_tunnel: fn(Tunnel, Record),
) -> impl Service<Asked, Response = Response<Recorded>, Error = Infallible, Future: Send + 'static> {
    let mut layers = layers(start_tunnel);
    service_fn(move |request| layers.call(Call::new(request, newest(&mut session))))
}

fn layers(start_tunnel: fn(Tunnel, Record)) -> impl Handler<Call, Response<Recorded>> {
    ServiceBuilder::new().layer_fn(|inner| record(inner, start_tunnel)).service_fn(|call| answer(call).map(Ok))
}

fn newest(session: &mut Arc<Session>) -> Arc<Session> {
    if session.generation.is_retired() {
        *session = Arc::new(session.renewed());
    }
    session.clone()
}

fn without_empty_body(request: Request<Incoming>) -> Asked {
    request.map(|body| (!body.is_end_stream()).then(|| request_body::of(body)))
}

/// Logs and counts each request when its answer or its tunnel ends.
fn record(
    inner: impl Handler<Call, Reply>,
    start_tunnel: fn(Tunnel, Record),
) -> impl Handler<Call, Response<Recorded>> {
    service_fn(move |mut call: Call| {
        let mut record = call.take_record();
        record.take_turn(call.request.version());
        let (is_safe, can_chunk) = (call.request.method().is_safe(), call.request.version() == Version::HTTP_11);
        call.session.activity.note_stage(if is_safe { Stage::BeforeHead } else { Stage::Unwatched });
        inner.clone().call(call).map(move |Ok(reply)| {
            let Reply { mut response, report, tunnel } = count_tunnel(reply, &mut record);
            record.answered(response.status(), report);
            if record.session.activity.is_stopping() && tunnel.is_none() && !record.session.activity.multiplexed {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                // Or hyper would tell an HTTP/1.0 client `keep-alive` as well.
                *response.version_mut() = if can_chunk { Version::HTTP_11 } else { Version::HTTP_10 };
            }
            record.session.activity.note_stage(match response.body().size_hint().exact() {
                _ if tunnel.is_some() => Stage::Unwatched,
                None if can_chunk && !response.headers().contains_key(CONTENT_LENGTH) => Stage::ChunkedBody,
                _ => Stage::OtherBody,
            });
            Ok(match tunnel {
                Some(ends) => {
                    record.session.activity.note_body_framing(BodyFraming::Tunnel);
                    start_tunnel(*ends, *record);
                    response.map(|body| Recorded::new(body, None))
                }
                None => response.map(|body| Recorded::new(body, Some(record))),
            })
        })
    })
}

/// A tunnel that shares an HTTP/2 connection with others counts as a connection itself.
fn count_tunnel(reply: Reply, record: &mut Record) -> Reply {
    let Session { shared, client, activity, .. } = &*record.session;
    if reply.tunnel.is_some() && activity.multiplexed {
        match shared.limits.admit(client.address) {
            Ok(permit) => record.permit = Some(permit),
            Err(failure) => return Reply::failure(&failure),
        }
    }
    reply
}

fn answer(mut call: Call) -> Replying {
    match call.early_answer.take() {
        Some(early) => Either::Right(Box::pin(early.take_turn(call))),
        None => admit(call),
    }
}

/// Turns away clients that are not allowed, or have not proved who they are.
fn admit(call: Call) -> Replying {
    let Session { generation, client, .. } = &*call.session;
    let has_acme = !generation.settings.acme.is_empty();
    // The authority calls from addresses that nobody can list.
    if has_acme && let Some(reply) = acme::challenge(&call.session, &call.request) {
        return reply.at_once();
    }
    if let Err(why) = generation.clients.check(call.visitor, client.address) {
        let failure = Cause::ClientDenied.because(format_args!("this proxy does not serve {}: {why}", call.visitor));
        return turn_away(&call, &failure).at_once();
    }
    if has_acme && let Some(reply) = acme::redirect(&call.session, &call.request) {
        return reply.at_once();
    }
    let method = call.request.method();
    if !method.is_safe() && call.session.shared.is_too_late_for_writes() && !generation.proxy.is_purge(method) {
        return turn_away(&call, &Cause::Stopping.because("this proxy is about to stop")).at_once();
    }
    // Clients fetch these before they know that there is a proxy to log in to.
    let ca = generation.authority.as_ref().map(|authority| &authority.pem);
    if let Some(reply) = generation.proxy.auto_config(client, &call.request, ca) {
        return reply.at_once();
    }
    // Inside a tunnel, the CONNECT has proved it.
    if generation.users.is_none() || client.intercepted.is_some() {
        return handle(call);
    }
    Either::Right(Box::pin(async move {
        if let Some(users) = &call.session.generation.users {
            let Some(name) = users.authenticate(call.request.headers()).await else { return ask_for_login(&call) };
            let _ = call.story.as_ref().map(|story| story.user.set(String::from_utf8_lossy(&name).into()));
        }
        handle(call).await
    }))
}

fn ask_for_login(call: &Call) -> Reply {
    let mut reply =
        turn_away(call, &Cause::CredentialsNeeded.because("this proxy needs a valid user name and password"));
    // Most clients send no password until they are asked, so that is how a login begins.
    if !call.request.headers().contains_key(PROXY_AUTHORIZATION) {
        reply.report.outcome = Outcome::Local;
    }
    reply
}

fn turn_away(call: &Call, failure: &Failure) -> Reply {
    call.session.generation.proxy.turn_away(failure, Wants::of(call.request.headers()))
}

fn handle(Call { request, session, visitor, arrived, story, .. }: Call) -> Replying {
    session.generation.proxy.handle(&session.client, visitor, request, arrived, story)
}
