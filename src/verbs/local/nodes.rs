//! The processes of a local cluster's nodes.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rdfs_common::address::Address;
use rdfs_common::config::NodeConfig;
use rustix::process::{Pid, Signal};

use crate::bundle::{self, NODE_FILE};
use crate::failure::{Failure, hinted};
use crate::output;
use crate::process::{self, POLL, Process, wait_until};

const STOP_TIMEOUT: Duration = Duration::from_secs(30);
const KILL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone)]
pub struct LocalNode {
    pub name: String,
    pub address: Address,
    pub directory: PathBuf,
}

/// A node that should be running.
pub struct Watched {
    node: LocalNode,
    life: Life,
}

enum Life {
    Found(Process),
    Started {
        child: Child,
        log_offset: u64,
    },
    /// It went to sleep, or found that it had been removed from the cluster.
    Left,
}

impl LocalNode {
    pub fn process(&self) -> Option<Process> {
        Process::find(&self.arguments())
    }

    pub fn is_asleep(&self) -> bool {
        self.directory
            .join("data")
            .join(rdfs_node::ASLEEP_MARKER)
            .exists()
    }

    pub fn log(&self) -> PathBuf {
        self.directory.join("log")
    }

    /// Starts the node unless it is running.
    pub fn ensure_running(self) -> Result<Watched> {
        let life = match self.process() {
            Some(process) => {
                self.record(process.pid)?;
                // It may have been stopped with SIGSTOP.
                process.signal(Signal::CONT)?;
                Life::Found(process)
            }
            None => self.start()?,
        };
        Ok(Watched { node: self, life })
    }

    fn arguments(&self) -> [OsString; 3] {
        [
            "node".into(),
            "run".into(),
            self.directory.join(NODE_FILE).into(),
        ]
    }

    fn pid_file(&self) -> PathBuf {
        self.directory.join("pid")
    }

    fn record(&self, pid: Pid) -> Result<()> {
        let (file, new) = (self.pid_file(), self.directory.join("pid.new"));
        (fs::write(&new, format!("{}\n", pid.as_raw_pid())).and_then(|()| fs::rename(&new, &file)))
            .with_context(|| format!("cannot write {}", file.display()))
    }

    /// A node that has just been killed holds its port and its data directory a little longer.
    fn await_last_process(&self) {
        let pid = fs::read_to_string(self.pid_file()).unwrap_or_default();
        if let Some(last) = process::parse_pid(&pid).and_then(Process::numbered) {
            wait_until(KILL_TIMEOUT, || !last.is_exiting());
        }
    }

    /// Nodes on one machine cannot share the default port, so a new one is given its own.
    fn assign_http_port(&self) -> Result<()> {
        let file = self.directory.join(NODE_FILE);
        // The node itself says what is wrong with a file that does not load.
        let is_new = NodeConfig::load(&file).is_ok_and(|config| !config.data.exists());
        let text = fs::read_to_string(&file).unwrap_or_default();
        let has_key = |key| text.lines().any(|line| line.trim_start().starts_with(key));
        if !is_new || has_key("http") || !has_key("data =") {
            return Ok(());
        }
        let keys = format!("\nhttp = \"127.0.0.1:{}\"\ndata =", self.address.port);
        bundle::write(&file, &text.replacen("\ndata =", &keys, 1))
    }

    fn start(&self) -> Result<Life> {
        self.assign_http_port()?;
        self.await_last_process();
        let log = (File::options().create(true).append(true).open(self.log()))
            .with_context(|| format!("cannot open {}", self.log().display()))?;
        let log_offset = log.metadata()?.len();
        let mut command = process::detached(&self.arguments())?;
        command
            .current_dir("/")
            .stdout(log.try_clone()?)
            .stderr(log);
        let child = (command.spawn()).with_context(|| format!("cannot start {}", self.name))?;
        self.record(Pid::from_child(&child))?;
        Ok(Life::Started { child, log_offset })
    }

    /// The last error in the node's log, or else its exit status.
    fn cause_of_exit(&self, status: ExitStatus, log_offset: u64) -> anyhow::Error {
        let read = || {
            let (mut log, mut bytes) = (File::open(self.log()).ok()?, Vec::new());
            log.seek(SeekFrom::Start(log_offset)).ok()?;
            log.read_to_end(&mut bytes).ok()?;
            Failure::last_in(&String::from_utf8_lossy(&bytes))
        };
        let cause = match read() {
            Some(failure) => failure.into(),
            None => hinted(status, format_args!("see {}", self.log().display())),
        };
        cause.context(format!("{} did not start", self.name))
    }
}

impl Watched {
    pub fn was_started(&self) -> bool {
        matches!(self.life, Life::Started { .. })
    }

    fn check(&mut self) -> Result<()> {
        match &mut self.life {
            // It had been killed, and had not yet died when it was found.
            Life::Found(process) if process.is_gone() => self.life = self.node.start()?,
            Life::Found(_) | Life::Left => {}
            Life::Started { child, log_offset } => match child.try_wait()? {
                Some(status) if status.success() => self.life = Life::Left,
                Some(status) => return Err(self.node.cause_of_exit(status, *log_offset)),
                None => {}
            },
        }
        Ok(())
    }
}

/// Does `work`, but fails as soon as one of the nodes does.
pub async fn while_running<T>(
    nodes: &mut [Watched],
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let mut work = std::pin::pin!(work);
    loop {
        nodes.iter_mut().try_for_each(Watched::check)?;
        if let [
            Watched {
                node,
                life: Life::Left,
            },
        ] = nodes
        {
            let reason = if node.is_asleep() {
                "has gone back to sleep: `rdfs gear set` wakes it"
            } else {
                "has been removed from the cluster"
            };
            bail!("{} {reason}", node.name);
        }
        if let Ok(outcome) = tokio::time::timeout(POLL, &mut work).await {
            return outcome;
        }
    }
}

/// Stops the nodes that [`LocalNode::ensure_running`] started.
pub fn stop_started(watched: Vec<Watched>) -> Result<()> {
    let started = watched.into_iter().filter(Watched::was_started);
    stop(&started.map(|watched| watched.node).collect::<Vec<_>>())
}

pub fn stop(nodes: &[LocalNode]) -> Result<()> {
    let running: Vec<_> = (nodes.iter())
        .filter_map(|node| Some((&node.name, node.process()?)))
        .collect();
    for (_, process) in &running {
        process.signal(Signal::TERM)?;
        process.signal(Signal::CONT)?;
    }
    wait_until(STOP_TIMEOUT, || {
        running.iter().all(|(_, process)| process.is_gone())
    });
    for (name, process) in running.iter().filter(|(_, process)| !process.is_gone()) {
        output::warn(format!("{name} did not stop when asked, so it is killed"));
        process.signal(Signal::KILL)?;
        ensure!(
            wait_until(KILL_TIMEOUT, || process.is_gone()),
            "{name} is still running after SIGKILL"
        );
    }
    for node in nodes {
        node.await_last_process();
        match fs::remove_file(node.pid_file()) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            removed => {
                removed.with_context(|| format!("cannot remove {}'s pid file", node.name))?
            }
        }
    }
    Ok(())
}
