//! Takes the nodes' and mounts' log lines. Printing more of them does not change a run.

use std::fmt::{Debug, Write};

use rdfs_simulation::running_machine;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, registry};

use crate::{checks, cluster, history};

struct Capture;

pub fn capture(is_traced: bool) {
    let wanted = std::env::var("RDFS_LOG").ok().filter(|_| is_traced);
    let mut targets: Targets = (wanted.and_then(|it| it.parse().ok())).unwrap_or_default();
    for target in ["rdfs_common", "rdfs_node", "rdfs_fuse_client"] {
        if !targets.would_enable(target, &Level::WARN) {
            targets = targets.with_target(target, LevelFilter::WARN);
        }
    }
    registry().with(Capture).with(targets).init();
}

impl<S: Subscriber> Layer<S> for Capture {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut text = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            let _ = match field.name() {
                "message" => write!(text, " {value:?}"),
                name => write!(text, " {name}={value:?}"),
            };
        });
        let speaker = running_machine().map_or_else(String::new, cluster::name_of);
        let metadata = event.metadata();
        if *metadata.level() <= Level::WARN && metadata.target().starts_with("rdfs") {
            history::event(format_args!("  {speaker} logs:{text}"));
            checks::warnings::judge(&speaker, &text);
        } else {
            let line = format_args!("  {speaker} {}:{text}", metadata.target());
            println!("{}", history::stamped(line));
        }
    }
}
