//! What the guest does between its stages, and so what the host may expect. The scripts start in the sandbox.

/// On the logged disk.
pub(super) const SANDBOX: &str = "sandbox";
/// In the sandbox.
pub(super) const WORKSPACE: &str = "workspace";
/// Of each load.
pub(super) const STEPS: usize = 60;

/// The part of the recorded directory that the run damages. The sandbox has copies of it that everfs does not know.
pub(super) const PROJECT: &str = "project";
pub(super) const INTACT: &str = "intact";
pub(super) const DAMAGED: &str = "damaged";
pub(super) const RUN: &str = "1";
pub(super) const PRUNE: [&str; 4] = ["prune", "--before", "now", "--yes"];

/// `$load` is the directory of the loads.
pub(super) const SET_UP: &str = r#"
mkdir -p "dir/$load" dir/project/{src,docs,data}
for n in 1 2 3 4 5 6; do
    seq "$((n * 900))" >dir/project/src/$n
    echo "page $n" >dir/project/docs/$n
    head -c 40000 /dev/urandom >dir/project/data/$n
done
cp -a dir/project intact
everfs mount dir
everfs -C dir mark intact
everfs -C dir sync

git init -q repository
seq 5000 >repository/base
git -C repository add base
git -C repository commit -qm first
everfs workspace workspace --repo repository
mkdir "workspace/$load"
everfs -C workspace sync
"#;

pub(super) const AFTER_RECORDING: &str = "everfs -C dir sync";

pub(super) const BEFORE_UNDO: &str = r#"
everfs unmount workspace
cd dir/project
everfs run -- sh -c 'rm -r data; mv docs papers; echo junk >junk; for n in 1 2 3; do echo bad >src/$n; done; chmod 600 src/4'
everfs mark damaged
everfs sync
cp -a . ../../damaged
"#;

pub(super) const BEFORE_PRUNE: &str = "everfs -C dir sync";
