//! `rdfs credential issue` and `rdfs credential renew`

use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use clap::{Args, ValueEnum};
use rdfs_common::identity::register::format_time;
use rdfs_common::identity::{DEFAULT_VALIDITY, Issued, Peer, Role, check_name};
use rdfs_common::ids::GroupId;
use rdfs_common::router::Router;
use rdfs_common::units::parse_duration;
use rdfs_common::wire;
use rdfs_common::wire::admin::Enrol;

use super::Signer;
use super::list::{Listed, named};
use crate::failure::hinted;
use crate::{Globals, admin, bundle, output};

const ISSUE_EXAMPLES: &str = "\
Examples:
  rdfs credential issue web1
  rdfs credential issue auditor --role read-only-mount --valid-for 90days --bundle auditor";

const RENEW_EXAMPLES: &str = "\
It replaces the key and certificate in the holder's bundle, or writes a new bundle if there is none.
A running node or mount loads the new files within seconds. The old credential stays valid until it
expires or is revoked.

Examples:
  rdfs credential renew n2
  rdfs credential renew admin --bundle /etc/rdfs --authority /root/bundles/authority";

#[derive(Clone, Copy, ValueEnum)]
enum RoleName {
    Mount,
    #[value(alias = "read-only")]
    ReadOnlyMount,
    Admin,
    Node,
}

impl From<RoleName> for Role {
    fn from(role: RoleName) -> Self {
        match role {
            RoleName::Mount => Self::Mount,
            RoleName::ReadOnlyMount => Self::ReadOnlyMount,
            RoleName::Admin => Self::Admin,
            RoleName::Node => Self::Node,
        }
    }
}

#[derive(Args)]
struct Options {
    /// Whose it is, such as a machine's or a person's name
    name: String,
    /// How long it is valid, such as 90days [default: 10 years]
    #[arg(long, value_name = "DURATION", value_parser = parse_validity)]
    valid_for: Option<Duration>,
    /// The directory with ca.key [default: `authority`, beside the admin bundle]
    #[arg(long, value_name = "DIR")]
    authority: Option<PathBuf>,
    /// The directory for its files [default: NAME or nodes/NAME, beside the authority directory]
    #[arg(long, value_name = "DIR")]
    bundle: Option<PathBuf>,
}

#[derive(Args)]
#[command(after_help = ISSUE_EXAMPLES)]
pub struct Issue {
    #[command(flatten)]
    options: Options,
    /// What it may do
    #[arg(long, value_enum, default_value = "mount")]
    role: RoleName,
}

#[derive(Args)]
#[command(after_help = RENEW_EXAMPLES)]
pub struct Renew {
    #[command(flatten)]
    options: Options,
    /// Which one to renew, if a node and a client have the same name
    #[arg(long, value_enum)]
    role: Option<RoleName>,
}

fn parse_validity(text: &str) -> Result<Duration> {
    let validity = parse_duration(text)?;
    ensure!(
        validity >= Duration::from_secs(60),
        "a credential cannot be valid for under a minute"
    );
    Ok(validity)
}

pub async fn enrol(router: &Router, issued: &Issued) -> Result<()> {
    let call = Enrol(vec![issued.holder()]);
    let (map, _) = admin::answer(wire::admin::ask(router, GroupId::Map, call)).await?;
    router.offer_map(map);
    Ok(())
}

impl Issue {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let (options, name) = (&self.options, &self.options.name);
        let signer = options.signer(globals)?;
        let (router, now) = (signer.connect().await?, SystemTime::now().into());
        let map = router.map();
        if (map.credentials.records.iter()).any(|it| it.holder.name == *name && it.is_valid(now)) {
            return Err(hinted(
                format_args!("{name} has a credential already"),
                format_args!("choose another name, or run `rdfs credential renew {name}`"),
            ));
        }
        options
            .write_bundle(&signer, &router, self.role.into(), globals)
            .await
    }
}

impl Renew {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let (options, name) = (&self.options, &self.options.name);
        let signer = options.signer(globals)?;
        let fits = |role: Role| self.role.is_none_or(|wanted| role == wanted.into());
        let files = |role| bundle::credentials(&options.directory(&signer, role), role);
        let is_there = |role: &Role| {
            Peer::read(&files(*role).certificate)
                .is_ok_and(|old| old.role == *role && old.name == *name)
        };
        let roles = || Role::ALL.into_iter().filter(|role| fits(*role));
        let Some(role) = only_one(name, roles().filter(is_there))? else {
            let router = signer.connect().await?;
            let map = router.map();
            let known = named(&map, name)?;
            let role = only_one(
                name,
                roles().filter(|role| known.iter().any(|it| it.holder.role == *role)),
            )?;
            let role = role.with_context(|| format!("{name} has no credential of that role"))?;
            return options.write_bundle(&signer, &router, role, globals).await;
        };

        let (files, issued) = (files(role), options.sign(&signer, role));
        ensure!(
            signer.authority.is_at(&files.ca)?,
            "{} belongs to another cluster",
            files.certificate.display()
        );
        // This must work on a cluster that is down because its credentials have expired.
        if let Err(error) = async { enrol(&signer.connect().await?, &issued).await }.await {
            output::warn(format!(
                "{error}; the cluster will list this credential once it is used"
            ));
        }
        issued.replace(&files)?;
        let next = format!(
            "Copy {} and {} over the old ones on its machine. Then run `rdfs credential revoke {name} --old`.",
            files.certificate.display(),
            files.key.display()
        );
        report(&issued, &next, globals)
    }
}

fn only_one(name: &str, mut roles: impl Iterator<Item = Role>) -> Result<Option<Role>> {
    match (roles.next(), roles.next()) {
        (Some(one), Some(other)) => Err(hinted(
            format_args!("{name} has credentials as {one} and as {other}"),
            "choose one with --role",
        )),
        (only, _) => Ok(only),
    }
}

impl Options {
    fn signer(&self, globals: &Globals) -> Result<Signer> {
        let name = &self.name;
        check_name(name).map_err(|rule| anyhow!("{name:?} cannot name a credential: {rule}"))?;
        Signer::find(self.authority.as_deref(), globals)
    }

    fn directory(&self, signer: &Signer, role: Role) -> PathBuf {
        (self.bundle.clone()).unwrap_or_else(|| signer.usual_bundle(role, &self.name))
    }

    fn sign(&self, signer: &Signer, role: Role) -> Issued {
        let validity = self.valid_for.unwrap_or(DEFAULT_VALIDITY);
        signer.authority.issue_for(role, &self.name, validity)
    }

    async fn write_bundle(
        &self,
        signer: &Signer,
        router: &Router,
        role: Role,
        globals: &Globals,
    ) -> Result<()> {
        let (name, map) = (&self.name, router.map());
        let node = map.node_named(name).filter(|_| role == Role::Node);
        if role == Role::Node && node.is_none() {
            return Err(hinted(
                format_args!("there is no node {name}"),
                "`rdfs node add` adds a node, and issues its credential",
            ));
        }
        let (directory, issued) = (self.directory(signer, role), self.sign(signer, role));
        bundle::create(&directory, |stage| {
            if let Some(node) = node {
                return bundle::added_node(
                    stage,
                    &issued,
                    &map,
                    node,
                    &Path::new("/var/lib/rdfs").join(name),
                );
            }
            issued.save(&bundle::credentials(stage, role))?;
            let addresses = map.present_nodes().map(|node| &node.address);
            bundle::write(
                &stage.join(bundle::stem(role)).with_extension("toml"),
                &bundle::client_text(addresses, role, Path::new(""))?,
            )
        })?;
        enrol(router, &issued).await.with_context(|| {
            format!(
                "{} is written, but the cluster will list it only once it is used",
                directory.display()
            )
        })?;
        let next = format!(
            "Copy the files in {} to /etc/rdfs on its machine.",
            directory.display()
        );
        report(&issued, &next, globals)
    }
}

fn report(issued: &Issued, next: &str, globals: &Globals) -> Result<()> {
    let holder = issued.holder();
    if globals.json {
        return output::json(&Listed::new(&holder, "valid"));
    }
    let Peer {
        role,
        name,
        credential,
        expires,
    } = holder;
    output::line(format!(
        "issued {role} credential {credential} to {name}, valid until {}",
        format_time(expires)
    ))?;
    output::line(next)
}
