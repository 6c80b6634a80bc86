//! What is refused before anything is written.

use everfs_testkit::fixtures::recorded;
use everfs_testkit::proxy::Proxy;
use everfs_testkit::{Outcome, S3Server, assert_output};

use crate::kit::backed_up;

#[test]
fn a_backup_that_cannot_work_is_not_set() {
    let mut sandbox = recorded("mkdir sub");
    let nowhere = Proxy::start().unwrap();
    for (name, value) in S3Server::client_variables(&nowhere.url(), &nowhere.url(), sandbox.root()) {
        sandbox.set_env(name, value);
    }
    sandbox.sh("ln -s d/sub way-in; age-keygen -o good; age-keygen -y good > public; sed '$s/.$//' good > cut");
    let with_password =
        format!("s3://b --key-file ../good --endpoint {}", nowhere.url().replace("//", "//me:hunter2@"));
    let mut said = String::new();
    for args in [
        "",
        "--off",
        "../disk",
        "../disk --key-file key",
        "../disk --key-file ../way-in/key",
        "../disk --key-file ../disk/key",
        "../disk --key-file ../public",
        "../disk --key-file ../cut",
        "../disk --key-file ../bin",
        "./sub --key-file ../key",
        "file://disk --key-file ../key",
        "disk --key-file ../key",
        "sftp://me:hunter2@127.0.0.1/x --key-file ../key",
        "s3://me:hunter2@bucket/x --key-file ../key",
        "s3://bucket/../x --key-file ../key",
        "s3://bucket/x --key-file ../key",
        &with_password,
    ] {
        said += &sandbox.everfs(&format!("-C d backup {args}")).fails();
    }
    assert_output!(said, @"
    error: this directory has no backup
    hint: `everfs backup URL --key-file FILE` starts one
    error: this directory has no backup
    hint: `everfs backup URL --key-file FILE` starts one
    error: a backup is encrypted, and needs a key
    hint: add --key-file FILE, outside the directory; a new key is made if the file is missing
    error: the key [SANDBOX]/d/key lies inside the recorded directory, and would be lost with it
    hint: keep it outside, as in --key-file ~/.config/everfs/backup.key
    error: the key [SANDBOX]/d/sub/key lies inside the recorded directory, and would be lost with it
    hint: keep it outside, as in --key-file ~/.config/everfs/backup.key
    error: the key [SANDBOX]/disk/key lies inside the backup, where any reader of that would find it
    hint: keep it outside, as in --key-file ~/.config/everfs/backup.key
    error: the key file [SANDBOX]/public has no line that starts with AGE-SECRET-KEY-
    hint: it must be an identity as `age-keygen` makes it: no public key, SSH key or passphrase
    error: the key file [SANDBOX]/cut has a mistake in its line that starts with AGE-SECRET-KEY-
    hint: it must be an identity as `age-keygen` makes it: no public key, SSH key or passphrase
    error: the key [SANDBOX]/bin is not a plain file
    hint: the daemon reads it again each time that it starts
    error: file://[SANDBOX]/d/sub lies inside the recorded directory, and would be lost with it
    hint: give a directory on another disk
    error: a file URL needs an absolute path
    hint: write it with three slashes, as in file:///mnt/disk
    error: that is neither a URL nor a path that starts with / or ./
    hint: give s3://BUCKET/PREFIX, or file:///PATH for a directory
    error: that kind of URL is no place for a backup
    hint: give s3://BUCKET/PREFIX, or file:///PATH for a directory; --endpoint names a server
    error: the URL does not start with the name of a bucket
    hint: give s3://BUCKET/PREFIX; the server goes in --endpoint, and credentials in the AWS variables or files
    error: what follows the bucket in the URL is no usable prefix
    hint: it takes at most 900 bytes, and no `?`, `.`, `..` or control character
    error: there are no credentials in AWS_ACCESS_KEY_ID, nor in the profile default of [SANDBOX]/aws-credentials
    hint: put them in that file, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and run `everfs backup`; on a cloud machine, --instance-role uses its own
    error: the endpoint is not the plain address of a server
    hint: write it as https://HOST or http://HOST:PORT, without a user name or password
    ");
    assert!(sandbox.status("d")["backup"].is_null());
    assert_eq!(sandbox.sh("find d -mindepth 1; test ! -e key -a ! -e disk"), "d/sub\n");
    assert!(nowhere.take_requests().is_empty());
}

#[test]
fn a_wrong_or_missing_key_opens_nothing_and_changes_nothing() {
    let sandbox = backed_up("echo one > file");
    sandbox.sh("age-keygen -o other");
    let mut said = String::new();
    for args in [
        "recover ./disk r --key-file other",
        "recover ./disk r --key-file missing",
        "recover ./nothing r --key-file key",
        "-C d backup --key-file ../other",
        "-C d backup ../disk --key-file ../missing",
    ] {
        said += &sandbox.everfs(args).fails();
    }
    assert_output!(said, @"
    error: this key does not open the backup at file://[SANDBOX]/disk
    hint: give --key-file the key with which that backup was made; nothing else opens it
    error: cannot read the key ./missing: No such file or directory
    hint: --key-file names the file that the first `everfs backup` made, or a copy
    error: there is no backup at file://[SANDBOX]/nothing
    hint: check the path, and attach its disk; if the backup is lost, `everfs backup URL` starts it anew
    error: this key does not open the backup at file://[SANDBOX]/disk
    hint: give --key-file the key with which that backup was made; nothing else opens it
    error: there is no key [SANDBOX]/missing, and a new one would not open the backup at file://[SANDBOX]/disk
    hint: give the key of that backup, or another URL
    ");
    sandbox.sh("test ! -e r -a ! -e missing -a ! -e nothing; echo two > d/file; everfs -C d backup --wait --check");
}
