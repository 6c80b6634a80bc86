//! The inputs that trials start from. Each is made once for the whole run, and its function returns its path.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use super::trial::{SourceTree, Trial};
use super::workdir::Workdir;
use crate::Result;

/// The source tree as a tar file.
pub(crate) fn tarball(trial: &Trial) -> Result<String> {
    let tree = trial.tree()?;
    let fixture = trial.fixture("tar", |dir| dir.run(&["tar", "-C", &tree.path, "-cf", "tree.tar", "."]))?;
    Ok(fixture.path("tree.tar"))
}

/// A file of 256 MiB that do not compress.
pub(crate) fn random_data(trial: &Trial) -> Result<String> {
    let fixture = trial.fixture("random", |dir| write_random(&mut File::create(dir.path("data"))?, 256 << 20))?;
    Ok(fixture.path("data"))
}

fn write_random(out: &mut impl Write, bytes: u64) -> Result<()> {
    io::copy(&mut File::open("/dev/urandom")?.take(bytes), out)?;
    Ok(())
}

/// The source tree as a Git checkout with one commit, packed.
pub(crate) fn checkout(trial: &Trial) -> Result<String> {
    let tree = trial.tree()?;
    let fixture = trial.fixture("checkout", |dir| {
        dir.run(&["cp", "-a", &format!("{}/.", tree.path), "."])?;
        dir.run(&["git", "init", "-q"])?;
        dir.run(&["git", "add", "-Af"])?;
        dir.run(&["git", "-c", "gc.auto=0", "commit", "-qm", "tree"])?;
        dir.run(&["git", "gc", "-q"])
    })?;
    Ok(fixture.path("."))
}

/// The source tree's aho-corasick, ready to be built offline.
pub(crate) fn aho_corasick(trial: &Trial) -> Result<String> {
    let tree = trial.tree()?;
    let mut top_names = tree.files.iter().filter_map(|file| file.iter().next()?.to_str());
    let name = top_names.find(|name| name.starts_with("aho-corasick-")).ok_or("the tree holds no aho-corasick")?;
    let fixture = trial.fixture("crate", |dir| {
        dir.run(&["cp", "-a", &format!("{}/{name}/.", tree.path), "."])?;
        dir.run(&["cargo", "fetch", "-q"])
    })?;
    Ok(fixture.path("."))
}

/// Ten copies of the source tree, named 0 to 9, with their letters rotated so that no two share content.
pub(crate) fn tenfold(trial: &Trial) -> Result<String> {
    let tree = trial.tree()?;
    let fixture = trial.fixture("tenfold", |dir| {
        for copy in 0..10 {
            write_rotated_copy(tree, copy, Path::new(&dir.path(&copy.to_string())))?;
        }
        Ok(())
    })?;
    Ok(fixture.path("."))
}

fn write_rotated_copy(tree: &SourceTree, places: usize, destination: &Path) -> Result<()> {
    let letters: Vec<u8> = (b'a'..=b'z').chain(b'A'..=b'Z').collect();
    let mut rotated: Vec<u8> = (0..=u8::MAX).collect();
    for (index, &letter) in letters.iter().enumerate() {
        rotated[usize::from(letter)] = letters[(index + places) % letters.len()];
    }
    for file in &tree.files {
        let mut content = fs::read(Path::new(&tree.path).join(file))?;
        for byte in &mut content {
            *byte = rotated[usize::from(*byte)];
        }
        let copy = destination.join(file);
        fs::create_dir_all(copy.parent().unwrap_or(destination))?;
        fs::write(copy, content)?;
    }
    Ok(())
}

#[derive(Clone, Copy)]
pub(crate) struct RepositorySize {
    pub files: u64,
    pub commits: u64,
}

/// A file that every generated repository has.
pub(crate) const FIRST_FILE: &str = "src/0/0/0.rs";

/// A bare repository. Its first commit has files of about 4 kB, 50 to a directory; later commits edit one each.
pub(crate) fn generated_repository(trial: &Trial, size: RepositorySize) -> Result<String> {
    let files = trial.shrunk(size.files);
    let commits = trial.shrunk(size.commits);
    let name = format!("{files}-files-{commits}-commits");
    let fixture = trial.fixture(&name, |dir| fast_import(dir, &[], |stream| write_commits(stream, files, commits)))?;
    Ok(fixture.path("repo"))
}

fn write_commits(stream: &mut impl Write, files: u64, commits: u64) -> Result<()> {
    const FIRST_COMMIT_TIME: u64 = 1_000_000_000;
    let body: String =
        (0..100).map(|line| format!("    let value_{line} = compute(input, {});\n", line * 7919)).collect();
    begin_commit(stream, FIRST_COMMIT_TIME)?;
    for file in 0..files {
        write_source_file(stream, file, &format!("// 0 {file}\n{body}"))?;
    }
    for commit in 1..commits {
        let file = commit % files;
        begin_commit(stream, FIRST_COMMIT_TIME + commit)?;
        write_source_file(stream, file, &format!("// {commit} {file}\n"))?;
    }
    Ok(())
}

fn begin_commit(stream: &mut impl Write, time: u64) -> io::Result<()> {
    writeln!(stream, "commit refs/heads/main\ncommitter bench <bench@example.invalid> {time} +0000\ndata 0")
}

fn write_source_file(stream: &mut impl Write, file: u64, text: &str) -> io::Result<()> {
    writeln!(stream, "M 644 inline src/{}/{}/{file}.rs\ndata {}\n{text}", file / 2500, file / 50, text.len())
}

/// Makes the bare repository `repo` in `dir`, with one random file `blob`. It is too large to keep for the whole run.
pub(crate) fn make_blob_repository(dir: &Workdir, bytes: u64) -> Result<()> {
    fast_import(dir, &["-c", "core.compression=1"], |stream| {
        begin_commit(stream, 0)?;
        writeln!(stream, "M 644 inline blob\ndata {bytes}")?;
        write_random(stream, bytes)
    })
}

/// Makes the bare repository `repo` from a stream in the language of `git fast-import`.
fn fast_import(
    dir: &Workdir,
    git_options: &[&str],
    write_stream: impl FnOnce(&mut BufWriter<File>) -> Result<()>,
) -> Result<()> {
    let mut stream = BufWriter::new(File::create(dir.path("stream"))?);
    write_stream(&mut stream)?;
    stream.into_inner()?;
    dir.run(&["git", "init", "-q", "--bare", "-b", "main", "repo"])?;
    dir.run(&[&["sh", "-c", r#"git -C repo "$@" fast-import --quiet <stream"#, "sh"], git_options].concat())?;
    Ok(fs::remove_file(dir.path("stream"))?)
}
