use everfs_testkit::Sandbox;
use everfs_testkit::fixtures::recorded;

/// `script` has filled `d`, which is mounted, and backed up to `disk` with `key`.
pub(crate) fn backed_up(script: &str) -> Sandbox {
    let sandbox = recorded(script);
    sandbox.in_dir("everfs backup file://$SCRATCH/disk --key-file ../key --wait");
    sandbox
}

/// The names in a folder of `disk` that end in `.age`, in order.
pub(crate) fn objects(sandbox: &Sandbox, folder: &str) -> Vec<String> {
    sandbox.sh(&format!("cd disk; find {folder} -name '*.age' | sort")).lines().map(String::from).collect()
}

/// All that the key opens of `disk`, by the stock programs.
pub(crate) fn plain_text(sandbox: &Sandbox) -> String {
    sandbox.sh("for object in disk/*/*.age; do age -d -i key $object | zstd -d; done")
}

pub(crate) fn flip_a_byte(sandbox: &Sandbox, file: &str, position: impl FnOnce(usize) -> usize) {
    let mut bytes = std::fs::read(sandbox.path(file)).unwrap();
    let position = position(bytes.len());
    bytes[position] ^= 1;
    sandbox.write(file, bytes);
}
