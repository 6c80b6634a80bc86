//! What takes a server to show.

use std::sync::atomic::{AtomicBool, Ordering};

use everfs_testkit::proxy::Request;
use everfs_testkit::{Outcome, S3Server, assert_output, assert_same, eventually};

use crate::common::{self, await_backup, recovered};
use crate::kit::{Client, URL};

#[test]
fn everything_comes_back_and_goes_on() {
    let server = S3Server::start().unwrap();
    let mut client = Client::of(&server);
    // Without the proxy, connections are kept and used again.
    client.sandbox.set_env("AWS_ENDPOINT_URL", server.url());
    common::lose_everything_and_recover(&client.sandbox, "s3://bucket/team/näme+1");
}

#[test]
fn a_second_writer_is_refused_and_overwrites_nothing() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    // A listing has each object's hash and time.
    let objects = || String::from_utf8(server.request(&[], "?list-type=2").unwrap()).unwrap();
    common::the_second_writer_is_refused(&client.sandbox, URL, objects);
    let puts: Vec<Request> =
        client.proxy.take_requests().into_iter().filter(|request| request.method() == "PUT").collect();
    assert!(puts.len() > 4 && puts.iter().all(|put| put.head.contains("if-none-match: *")), "{puts:?}");
}

#[test]
fn listings_of_over_a_thousand_objects_are_read_to_their_end() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    let sandbox = &client.sandbox;
    client.back_up("seq 30000 > numbers; echo secret > secret");
    // All of these sort before the backup's own. The second kind is what an interrupted upload leaves.
    let put = ["-X", "PUT", "-d", "x", "--parallel", "--parallel-max", "4"];
    server.request(&put, "/work/manifests/000-other-[0001-1010]").unwrap();
    server.request(&put, &format!("/work/data/000000000001-{}[0001-1010].age", "0".repeat(28))).unwrap();
    client.proxy.take_requests();
    sandbox.in_dir("rm secret; everfs backup --wait --check");
    let requests = client.proxy.take_requests();
    assert!(requests.iter().any(|request| request.target().contains("continuation-token")));
    assert!(!requests.iter().any(|request| request.method() == "PUT" && request.target().contains("/data/")));
    assert_same(&recovered(sandbox, URL, "r"), &sandbox.tree("d"), "the backup");

    sandbox.in_dir("everfs forget secret --yes; everfs backup --check");
    assert_eq!(server.objects("work/data/000000000001").unwrap(), []);
    assert_eq!(server.objects("work/manifests/000-other").unwrap().len(), 1010);
}

#[test]
fn what_is_wrong_at_the_server_is_named() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    let sandbox = &client.sandbox;
    let recover = |args: &str| sandbox.everfs(&format!("recover {args} r")).fails();
    let mut said = sandbox.everfs("-C d backup s3://absent/work --key-file ../key").fails();
    client.back_up("seq 30000 > numbers");
    sandbox.sh("age-keygen -o other");
    said += &recover("s3://absent/work --key-file key");
    said += &recover("s3://bucket/other --key-file key");
    said += &recover("s3://bucket/work --key-file other");
    let (object, _) = server.objects("work/data").unwrap().into_iter().max_by_key(|(_, size)| *size).unwrap();
    server.request(&["-X", "PUT", "-d", "altered"], &format!("/{object}")).unwrap();
    said += &recover("s3://bucket/work --key-file key");
    server.request(&["-X", "DELETE"], &format!("/{object}")).unwrap();
    said += &recover("s3://bucket/work --key-file key");
    sandbox.sh(r#"echo '{"format":2}' | zstd | age -e -i key > newer"#);
    server.request(&["-T", sandbox.path("newer").to_str().unwrap()], "/work/manifests/000000000099.age").unwrap();
    said += &recover("s3://bucket/work --key-file key");
    assert_output!(said.replace(object.strip_prefix("work/").unwrap(), "OBJECT"), @"
    error: cannot list s3://absent/work: the bucket does not exist (NoSuchBucket)
    hint: check the URL and the endpoint; everfs makes no bucket
    error: cannot list s3://absent/work: the bucket does not exist (NoSuchBucket)
    hint: check the URL and the endpoint; everfs makes no bucket
    error: there is no backup at s3://bucket/other
    hint: give the URL that `everfs backup` was given, and the same endpoint
    error: this key does not open the backup at s3://bucket/work
    hint: give --key-file the key with which that backup was made; nothing else opens it
    error: the backup at s3://bucket/work is damaged: OBJECT has been altered
    hint: where the history is still at hand, `everfs backup --repair` mends the backup; else --partial gives the files that do not need it
    error: the backup at s3://bucket/work is damaged: OBJECT is missing
    hint: where the history is still at hand, `everfs backup --repair` mends the backup; else --partial gives the files that do not need it
    error: the backup at s3://bucket/work was written by a newer everfs (format 2; this one reads up to 1)
    hint: install the newer everfs; the backup was left untouched
    ");
    assert!(!sandbox.path("r").exists());
}

#[test]
fn a_server_that_ignores_the_condition_is_refused() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    let address = server.address();
    client.proxy.handle(move |exchange| {
        if exchange.request.method() != "PUT" {
            return exchange.pass(address);
        }
        exchange.ask(address)?;
        exchange.write(b"HTTP/1.1 200 OK\r\netag: \"1\"\r\ncontent-length: 0\r\nconnection: close\r\n\r\n")
    });
    assert_output!(client.sandbox.everfs("-C d backup s3://bucket/work --key-file ../key").fails(), @"
    made the key [SANDBOX]/key
    warning: keep a copy of it elsewhere, off this machine; without it, nobody can read the backup
    error: the server lacks conditional writes, so a second machine could overwrite the backup
    hint: use a service that honours `If-None-Match: *`, or a directory
    ");
    assert_eq!(server.objects("work").unwrap(), []);
}

#[test]
fn a_server_that_hangs_holds_up_no_write_and_no_command() {
    let server = S3Server::start().unwrap();
    // No request ever times out, so whatever waited for one would hang.
    let client = Client::with_variables(&server, &[("EVERFS_BACKUP_TIMEOUT_MS", "3600000")]);
    let sandbox = &client.sandbox;
    client.back_up("echo one > file");
    client.proxy.handle(|exchange| {
        exchange.stall();
        Ok(())
    });
    let until_a_request_hangs = |script: &str| {
        client.proxy.take_requests();
        sandbox.sh(script);
        eventually("a request hangs", || !client.proxy.take_requests().is_empty());
    };
    until_a_request_hangs("echo two > d/file");
    sandbox.in_dir(
        "seq 99999 > more; sync more; everfs mark m; everfs run -- rm file; everfs undo; everfs sync; everfs verify",
    );
    until_a_request_hangs("everfs upgrade d");
    until_a_request_hangs("everfs unmount d; everfs mount d");
    sandbox.everfs("-C d backup --off").succeeds();
    client.proxy.pass_to(server.address());
    sandbox.everfs("-C d backup").succeeds();
    await_backup(sandbox, "d");
    assert_same(&recovered(sandbox, URL, "r"), &sandbox.tree("d"), "the backup");
}

#[test]
fn reading_and_remounting_make_no_request() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    client.back_up("echo one > file");
    client.proxy.take_requests();
    client.sandbox.sh("cat d/file; everfs -C d log; everfs status d; everfs sync d; everfs unmount d; everfs mount d");
    // An unmount waits for whatever the backup lacks, so nothing is merely late.
    client.sandbox.sh("everfs -C d verify --repair; everfs unmount d");
    let requests = client.proxy.take_requests();
    assert!(requests.is_empty(), "{requests:?}");
}

#[test]
fn https_takes_a_certificate_that_is_trusted() {
    let plain = S3Server::start().unwrap();
    let mut client = Client::of(&plain);
    client.sandbox.sh(
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout tls.key -out tls.crt -subj /CN=test \
             -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE",
    );
    let server = S3Server::start_with_tls(&client.sandbox.path("tls.crt"), &client.sandbox.path("tls.key")).unwrap();
    client.sandbox.set_env("AWS_ENDPOINT_URL", server.url());
    client.sandbox.everfs("-C d backup s3://bucket/work --key-file ../key").fails_with("certificate");
    client.sandbox.set_env("AWS_CA_BUNDLE", client.sandbox.path("tls.crt"));
    client.back_up("echo one > file");
    assert_same(&recovered(&client.sandbox, URL, "r"), &client.sandbox.tree("d"), "the backup");
}

/// Amazon answers so while another put of that name is under way, which may then fail.
#[test]
fn a_conflict_is_not_taken_for_an_object_that_exists() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    let address = server.address();
    let has_refused = AtomicBool::new(false);
    client.proxy.handle(move |exchange| {
        let is_data = exchange.request.method() == "PUT" && exchange.request.target().contains("/data/");
        if is_data && !has_refused.swap(true, Ordering::Relaxed) {
            return exchange.answer(409, "<Error><Code>ConditionalRequestConflict</Code></Error>");
        }
        exchange.pass(address)
    });
    client.back_up("seq 30000 > numbers");
    assert_same(&recovered(&client.sandbox, URL, "r"), &client.sandbox.tree("d"), "the backup");
}
