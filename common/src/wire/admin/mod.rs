//! Requests about credentials, backups and `fsck`. Each follows a `Request::Admin` frame on its stream.

pub mod archive;
mod backup;
mod credentials;
mod fsck;

pub use self::backup::*;
pub use self::credentials::*;
pub use self::fsck::*;
use super::{Call, Refusal, Request};
use crate::address::Address;
use crate::ids::GroupId;
use crate::map::ClusterMap;
use crate::router::Router;
use crate::transport::{Lane, Stream, Transport, TransportError};

crate::calls! {
    AdminRequest {
        Enrol => ClusterMap,
        Revoke => ClusterMap,
        SaveShard => (),
        StageShard => (),
        MendShard => (),
        #[version(2)]
        CompareReplicas => Vec<ComparedGroup>,
    }
}

// Release 1's names.
pub use self::{AdminRequest as CustodyRequest, TableChunk as TablePart};

/// One try. Returns the reply, and the stream for whatever follows it.
pub async fn begin<C: Call<AdminRequest>>(
    transport: &Transport,
    address: &Address,
    call: C,
) -> Result<Result<(C::Reply, Stream), Refusal>, TransportError> {
    let request: AdminRequest = call.into();
    let lane = match request {
        AdminRequest::SaveShard(_) | AdminRequest::StageShard(_) => Lane::Bulk,
        _ => Lane::Control,
    };
    let mut stream = transport.open_for(address, lane, request.version()).await?;
    stream.send.frame(&Request::Admin).await?;
    stream.send.frame(&request).await?;
    let reply: Result<C::Reply, Refusal> = stream.receive.frame().await?;
    Ok(reply.map(|reply| (reply, stream)))
}

/// Tries until the group's leader answers.
pub async fn ask<C: Call<AdminRequest> + Clone>(
    router: &Router,
    group: GroupId,
    call: C,
) -> Result<(C::Reply, Stream), Refusal> {
    let attempt = |address| {
        let call = call.clone();
        async move { begin(router.transport(), &address, call).await }
    };
    router.ask_leader(group, attempt).await
}
