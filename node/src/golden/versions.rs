//! Tests that no request which release 1 lacks can be sent to it.

use std::collections::BTreeSet;

use rdfs_common::wire::Request;
use rdfs_common::wire::admin::AdminRequest;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::LEVEL_1;
use super::formats::Formats;
use super::schema::{Comparison, words};
use super::trace::Tracer;
use crate::consensus::wire::Hello;
use crate::peer_wire::PeerRequest;

fn check<T: Serialize + DeserializeOwned>(root: &str, version: impl Fn(&T) -> u32) {
    let (golden, mut tracer) = (Formats::parse(LEVEL_1), Tracer::default());
    let (shape, requests) = tracer.trace::<T>();
    let mut comparison = Comparison::new(&golden.schema, &tracer.schema);
    comparison.shapes(root, &golden.roots[root].shape, &shape);
    for request in requests {
        let (bytes, mut seen) = (postcard::to_stdvec(&request).unwrap(), BTreeSet::new());
        (tracer.schema).read(&mut words(&shape), &mut &bytes[..], &mut seen);
        let is_new = !seen.is_disjoint(&comparison.appended);
        let names = seen
            .iter()
            .map(|(of, index)| &tracer.schema.0[of][*index].name);
        let names = Vec::from_iter(names);
        assert_eq!(version(&request) > 1, is_new, "the version of {names:?}");
    }
}

#[test]
fn a_request_is_of_version_1_exactly_if_release_1_knows_all_that_is_in_it() {
    check("request", Request::version);
    check("request/custody", AdminRequest::version);
    check("request/peer", PeerRequest::version);
    check("raft/hello", |hello: &Hello| hello.purpose.version());
}
