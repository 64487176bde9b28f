//! Our JetStream streams, which have three replicas wherever NATS has the servers for that.

use std::time::Duration;

use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind};
use async_nats::jetstream::response::Response;
use async_nats::jetstream::stream::{Config, Stream};
use async_nats::jetstream::{Context, ErrorCode};
use serde_json::Value;

const REPLICAS: usize = 3;
const RETRY_EVERY: Duration = Duration::from_secs(3);
const SMALLEST: i64 = 64 << 10;
/// The ways in which NATS says that a server or an account has no room for a stream's size.
const NO_ROOM: [ErrorCode; 5] = [
    ErrorCode::ACCOUNT_RESOURCES_EXCEEDED,
    ErrorCode::CLUSTER_NO_PEERS,
    ErrorCode::INSUFFICIENT_RESOURCES,
    ErrorCode::STORAGE_RESOURCES_EXCEEDED,
    ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED,
];

fn is_clustered(jetstream: &Context) -> bool {
    jetstream.client().server_info().cluster.is_some()
}

/// Makes the stream if it is not there, with one replica if NATS refuses more.
pub(super) async fn open(jetstream: &Context, config: Config) -> Result<Stream, async_nats::Error> {
    if is_clustered(jetstream) {
        match open_to_fit(jetstream, Config { num_replicas: REPLICAS, ..config.clone() }).await {
            Err(error) if matches!(error.kind(), CreateStreamErrorKind::JetStream(_)) => {}
            stream => return Ok(stream?),
        }
    }
    Ok(open_to_fit(jetstream, config).await?)
}

/// NATS reserves a stream's `max_bytes`, so that is halved until there is room.
async fn open_to_fit(jetstream: &Context, mut config: Config) -> Result<Stream, CreateStreamError> {
    let is_no_room = |error: &CreateStreamError| matches!(error.kind(), CreateStreamErrorKind::JetStream(error) if NO_ROOM.contains(&error.error_code()));
    loop {
        match jetstream.get_or_create_stream(config.clone()).await {
            Err(error) if is_no_room(&error) && config.max_bytes > SMALLEST => config.max_bytes /= 2,
            outcome => return outcome,
        }
    }
}

/// Ends once the stream has its replicas. An earlier release may have made it, or a server have been away.
pub(super) async fn replicate(jetstream: &Context, stream: &Stream) {
    let (config, mut has_warned) = (&stream.cached_info().config, false);
    if config.num_replicas >= REPLICAS || !is_clustered(jetstream) {
        return;
    }
    while let Err(error) = add_replicas(jetstream, &config.name).await {
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!("NATS cannot keep {REPLICAS} replicas of {} for now: {error}", config.name);
        }
        tokio::time::sleep(RETRY_EVERY).await;
    }
}

/// It works on the server's own JSON, so that settings which the client does not know are kept.
async fn add_replicas(jetstream: &Context, name: &str) -> Result<(), async_nats::Error> {
    let ask = async |verb: &str, body: Value| -> Result<Value, async_nats::Error> {
        match jetstream.request(format!("STREAM.{verb}.{name}"), &body).await? {
            Response::Ok(answer) => Ok(answer),
            Response::Err { error } => Err(error.into()),
        }
    };
    let mut config = ask("INFO", Value::Null).await?.get("config").cloned().unwrap_or_default();
    let replicas = config.get_mut("num_replicas").ok_or("it does not say how many there are")?;
    if replicas.as_u64() < Some(REPLICAS as u64) {
        *replicas = REPLICAS.into();
        ask("UPDATE", config).await?;
    }
    Ok(())
}
