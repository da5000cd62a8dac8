use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::*;

fn paths(dir: &Path, name: &str) -> Credentials {
    Credentials {
        ca: dir.join("ca.pem"),
        certificate: dir.join(format!("{name}.pem")),
        key: dir.join(format!("{name}.key")),
    }
}

fn saved(authority: &Authority, dir: &Path, name: &str) -> Credentials {
    let paths = paths(dir, name);
    authority.issue(Role::Mount, name).save(&paths).unwrap();
    paths
}

#[test]
fn a_reloaded_authority_issues_every_role_for_the_same_cluster() {
    let dir = tempfile::tempdir().unwrap();
    let (certificate, key) = (dir.path().join("ca.pem"), dir.path().join("ca.key"));
    let first = Authority::generate();
    first.save(&certificate, &key).unwrap();
    let cluster_id = Identity::new(&first.issue(Role::Node, "n1")).cluster_id();

    let authority = Authority::load(&certificate, &key).unwrap();
    for role in Role::ALL {
        let paths = paths(dir.path(), role.as_str());
        authority.issue(role, "zoë").save(&paths).unwrap();
        let identity = Identity::load(&paths).unwrap();
        assert_eq!(
            (identity.peer().role, &*identity.peer().name),
            (role, "zoë")
        );
        assert_eq!(identity.cluster_id(), cluster_id);
    }
    let other = Authority::generate().issue(Role::Node, "n1");
    assert_ne!(Identity::new(&other).cluster_id(), cluster_id);
}

#[test]
fn keys_are_private_and_never_overwritten() {
    let dir = tempfile::tempdir().unwrap();
    let authority = Authority::generate();
    let first = saved(&authority, dir.path(), "a");
    let key = fs::read(&first.key).unwrap();
    let mode = fs::metadata(&first.key).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);

    let again = authority.issue(Role::Admin, "a").save(&first);
    assert!(matches!(again, Err(IdentityError::Exists(_))));
    assert_eq!(fs::read(&first.key).unwrap(), key);

    let second = paths(dir.path(), "b");
    let foreign = Authority::generate().issue(Role::Admin, "b").save(&second);
    assert!(matches!(foreign, Err(IdentityError::Exists(path)) if path == second.ca));
    assert!(!second.key.exists());
}

#[test]
fn a_wrong_file_is_named_with_what_is_wrong_with_it() {
    let dir = tempfile::tempdir().unwrap();
    let ours = saved(&Authority::generate(), &dir.path().join("ours"), "a");
    let theirs = saved(&Authority::generate(), &dir.path().join("theirs"), "a");
    let absent = dir.path().join("absent");
    for (ca, certificate, key, culprit, words) in [
        (
            &ours.ca,
            &ours.certificate,
            &theirs.key,
            &theirs.key,
            "does not match",
        ),
        (
            &theirs.ca,
            &ours.certificate,
            &ours.key,
            &theirs.ca,
            "another cluster",
        ),
        (
            &ours.ca,
            &ours.key,
            &ours.key,
            &ours.key,
            "not a certificate",
        ),
        (
            &ours.ca,
            &ours.certificate,
            &ours.ca,
            &ours.ca,
            "not a private key",
        ),
        (
            &ours.certificate,
            &ours.certificate,
            &ours.key,
            &ours.certificate,
            "(CA)",
        ),
        (
            &ours.ca,
            &ours.ca,
            &ours.key,
            &ours.ca,
            "node, admin or mount",
        ),
        (
            &absent,
            &ours.certificate,
            &ours.key,
            &absent,
            "cannot read",
        ),
    ] {
        let mixed = Credentials {
            ca: ca.clone(),
            certificate: certificate.clone(),
            key: key.clone(),
        };
        let message = Identity::load(&mixed).unwrap_err().to_string();
        assert!(message.contains(words), "{message}");
        assert!(message.contains(culprit.to_str().unwrap()), "{message}");
    }
    let mismatched = Authority::load(&ours.ca, &ours.key);
    assert!(matches!(mismatched, Err(IdentityError::KeyMismatch { .. })));
}

#[test]
fn no_credential_outlasts_its_authority() {
    let issued = Authority::generate().issue_for(Role::Mount, "a", std::time::Duration::MAX);
    let identity = Identity::new(&issued);
    assert_eq!(identity.peer().expires, identity.authority_expires());
}

#[test]
fn only_a_credential_of_the_same_role_succeeds_another() {
    let (dir, authority) = (tempfile::tempdir().unwrap(), Authority::generate());
    let paths = saved(&authority, dir.path(), "a");
    let first = Identity::load(&paths).unwrap();
    assert!(first.successor().is_none());
    authority.issue(Role::Admin, "a").replace(&paths).unwrap();
    assert!(first.successor().is_none());

    let renewed = authority.issue(Role::Mount, "a");
    renewed.replace(&paths).unwrap();
    assert_eq!(first.successor().unwrap().peer(), &renewed.holder());
    let mode = fs::metadata(&paths.key).unwrap().permissions().mode();
    assert_eq!(mode & 0o777, 0o600);
}
