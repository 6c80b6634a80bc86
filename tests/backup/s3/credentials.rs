//! Where credentials come from, and where they never go.

use everfs_testkit::{Outcome, S3Server, assert_output, eventually};

use crate::common::await_backup;
use crate::kit::{Client, URL};

fn with_keys(id: &str, secret: &str) -> String {
    format!("AWS_ACCESS_KEY_ID={id} AWS_SECRET_ACCESS_KEY={secret}")
}

/// In the store, the logs, the status or what has been `said`.
#[track_caller]
fn assert_nowhere(client: &Client, said: &str, secrets: &[&str]) {
    let all =
        client.sandbox.sh("find data run -type f -exec cat {} +; everfs status d --json; everfs list --json") + said;
    for secret in secrets {
        assert!(!all.contains(secret), "{secret} has leaked");
    }
}

#[test]
fn variables_of_a_command_serve_its_daemon_and_reach_no_file() {
    let server = S3Server::start().unwrap();
    let client = Client::with_variables(&server, &[("EVERFS_LOG", "trace")]);
    let sandbox = &client.sandbox;
    let keys = with_keys(S3Server::KEY_ID, S3Server::SECRET);
    let said =
        sandbox.sh(&format!("rm aws-credentials; {keys} everfs -C d backup {URL} --key-file ../key --json 2>&1"));
    assert!(said.contains("only in this shell's variables"), "{said}");
    // Those that do not work take nothing's place.
    sandbox.try_sh(&format!("{} everfs -C d backup --wait", with_keys(S3Server::KEY_ID, "wrong"))).fails();
    sandbox.sh("everfs upgrade d; echo one > d/file");
    await_backup(sandbox, "d");
    sandbox.sh(&format!("kill -9 {}; echo two > d/file", sandbox.pid("d")));
    await_backup(sandbox, "d");
    assert_nowhere(&client, &said, &[S3Server::KEY_ID, S3Server::SECRET, "AGE-SECRET-KEY"]);

    // As after a login: a new daemon, with none of the variables.
    let mount = "env -u AWS_ENDPOINT_URL -u AWS_SHARED_CREDENTIALS_FILE everfs mount d";
    sandbox.sh(&format!("everfs unmount d; {mount}; echo three > d/file"));
    eventually("status says why", || {
        sandbox.status("d")["backup_error"].to_string().contains("there are no credentials")
    });
    sandbox.write("aws-credentials", S3Server::credentials_file());
    await_backup(sandbox, "d");
}

#[test]
fn a_named_profile_gives_the_keys_and_the_server() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    let sandbox = &client.sandbox;
    sandbox.write("aws-credentials", S3Server::credentials_file().replace("default", "work").replace('\n', "\r\n"));
    let config = format!("[profile work]\nendpoint_url = {}\n[profile sso]\nsso_session = x\n", client.proxy.url());
    sandbox.write("aws-config", config);
    let backup = format!("everfs backup {URL} --key-file ../key --wait");
    assert_output!(sandbox.dir("d").try_sh(&format!("AWS_PROFILE=sso {backup}")).fails(), @"
    error: the profile sso gets its credentials by sso_session, which everfs cannot follow
    hint: use a profile with keys, or set those that `aws configure export-credentials` prints
    ");
    sandbox.in_dir(&format!("AWS_ENDPOINT_URL= AWS_PROFILE=work {backup}; echo one > file"));
    await_backup(sandbox, "d");
}

#[test]
fn credentials_that_are_wrong_or_expire_are_named_and_not_repeated() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    let sandbox = &client.sandbox;
    client.back_up("echo one > file");
    let mut said = String::new();
    for keys in [
        with_keys("unknown-key-id", S3Server::SECRET),
        with_keys(S3Server::KEY_ID, "wrong-secret"),
        with_keys(S3Server::KEY_ID, S3Server::SECRET) + " AWS_SESSION_TOKEN=stale-token",
        with_keys("$'two\\nlines'", "wrong-secret"),
        with_keys(S3Server::KEY_ID, ""),
    ] {
        said += &sandbox.try_sh(&format!("{keys} everfs recover {URL} r --key-file key")).fails();
    }
    // MinIO's tokens last 15 minutes at least, so the proxy answers as Amazon does: with the secret in the text.
    client.proxy.handle(|exchange| {
        let body = format!("<Error><Code>ExpiredToken</Code><Token-0>{}</Token-0></Error>", S3Server::KEY_ID);
        exchange.answer(400, &body)
    });
    sandbox.write("d/file", "two");
    said += &sandbox.everfs("-C d backup --wait").fails();
    assert_output!(said, @"
    error: cannot list s3://bucket/work: the credentials are wrong or have expired (InvalidAccessKeyId)
    hint: renew them in the profile file, or set new ones in the variables, and run `everfs backup`
    error: cannot list s3://bucket/work: the credentials are wrong or have expired (SignatureDoesNotMatch)
    hint: renew them in the profile file, or set new ones in the variables, and run `everfs backup`
    error: cannot list s3://bucket/work: the credentials are wrong or have expired (InvalidTokenId)
    hint: renew them in the profile file, or set new ones in the variables, and run `everfs backup`
    error: the access key id or session token in the environment has a character that none can have
    hint: copy it again, without spaces or line breaks
    error: the environment has only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY
    hint: set both, or neither
    error: cannot list s3://bucket/work: the credentials have expired (ExpiredToken)
    hint: renew them in the profile file, or set new ones in the variables, and run `everfs backup`
    ");
    assert!(sandbox.status("d")["backup_error"].to_string().contains("have expired"));
    assert_nowhere(
        &client,
        &said,
        &[S3Server::KEY_ID, S3Server::SECRET, "unknown-key-id", "wrong-secret", "stale-token"],
    );
    client.proxy.pass_to(server.address());
    await_backup(sandbox, "d");
}

#[test]
fn the_metadata_service_is_asked_only_on_request() {
    let server = S3Server::start().unwrap();
    let client = Client::of(&server);
    let sandbox = &client.sandbox;
    client.elsewhere.handle(|exchange| {
        let keys = serde_json::json!({
            "AccessKeyId": S3Server::KEY_ID, "SecretAccessKey": S3Server::SECRET, "Token": "", "Expiration": "2100-01-01T00:00:00Z",
        });
        let body = if exchange.request.target().ends_with("/role") { keys.to_string() } else { "role".into() };
        exchange.answer(200, &body)
    });
    sandbox.sh("rm aws-credentials; age-keygen -o key; echo one > d/file");
    let backup = format!("-C d backup {URL} --key-file ../key --wait");
    assert_output!(sandbox.everfs(&backup).fails(), @"
    error: there are no credentials in AWS_ACCESS_KEY_ID, nor in the profile default of [SANDBOX]/aws-credentials
    hint: put them in that file, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and run `everfs backup`; on a cloud machine, --instance-role uses its own
    ");
    sandbox.everfs(&format!("recover {URL} r --key-file key")).fails_with("there are no credentials");
    assert!(client.elsewhere.take_requests().is_empty());

    sandbox.everfs(&format!("{backup} --instance-role")).succeeds();
    sandbox.everfs("unmount d").succeeds();
    let asked = client.elsewhere.take_requests();
    assert!(!asked.is_empty() && asked.iter().all(|request| request.target().starts_with("/latest/")), "{asked:?}");
}
