//! The systemd user units that mount directories at login.
//!
//! A directory is *enabled* while `default.target` wants its unit. There is no other record of
//! that, so `systemctl` and everfs cannot disagree.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::disk::Disk;
use crate::os::paths;
use crate::{Context, Error, ErrorKind, Result, text};

/// What a unit that `enable` has written says its directory with. systemd ignores such keys.
const DIRECTORY_KEY: &str = "X-Directory=";
/// The package's unit. Every unit has its settings, and only these differ.
const TEMPLATE: &str = include_str!("../../packaging/everfs@.service");

#[derive(Clone, Debug)]
pub(super) struct LoginUnit {
    pub dir: PathBuf,
    pub name: String,
}

fn units_dir() -> Result<PathBuf> {
    Ok(paths::config_home()?.join("systemd/user"))
}

fn wants_dir() -> Result<PathBuf> {
    Ok(units_dir()?.join("default.target.wants"))
}

impl LoginUnit {
    /// Named by a hash: the escaped path may be too long for a unit's name.
    pub(super) fn new(dir: &Path) -> Self {
        Self { dir: dir.into(), name: format!("everfs-{}.service", paths::label(dir)) }
    }

    /// By directory. Among them are the instances of the package's unit that were enabled by hand.
    pub(super) fn enabled() -> Result<Vec<Self>> {
        let Ok(links) = wants_dir()?.read_dir() else { return Ok(Vec::new()) };
        let mut units: Vec<Self> = links.flatten().filter_map(|link| Self::wanted_by(&link.path())).collect();
        units.sort_by(|a, b| a.dir.cmp(&b.dir));
        Ok(units)
    }

    fn wanted_by(link: &Path) -> Option<Self> {
        let name = link.file_name()?.to_str()?;
        let rest = name.strip_prefix("everfs")?.strip_suffix(".service")?;
        let dir = match rest.strip_prefix('@') {
            Some(instance) => unescape(&format!("/{}", instance.replace('-', "/"))),
            None => {
                let unit = std::fs::read_to_string(link).ok()?;
                unescape(unit.lines().find_map(|line| line.strip_prefix(DIRECTORY_KEY))?)
            }
        };
        Some(Self { dir, name: name.into() })
    }

    /// Writes the unit, for the binary that is running, and enables it.
    pub(super) fn install(&self) -> Result<()> {
        let wants = wants_dir()?;
        std::fs::create_dir_all(&wants).cannot("create", &wants)?;
        let file = units_dir()?.join(&self.name);
        let data_home = paths::data_home()?;
        let unit = self.text(&installed_binary()?, data_home.parent().unwrap_or(&data_home));
        Disk::real().replace(&file, unit.as_bytes())?;

        let link = wants.join(&self.name);
        if !link.is_symlink() {
            std::os::unix::fs::symlink(&file, &link).cannot("create", &link)?;
        }
        Disk::real().sync(&wants)
    }

    fn text(&self, binary: &Path, data_home: &Path) -> String {
        let mut unit = String::from("# Written by `everfs enable`, and removed by `everfs disable`.\n");
        let binary = word(binary);
        let dir = word(&self.dir);
        for line in TEMPLATE.lines().filter(|line| !line.starts_with('#')) {
            unit += &match line.split('=').next() {
                Some("Description") => {
                    let shown = text::path(&self.dir).replace('%', "%%").replace('\\', "?");
                    format!("Description=everfs recording of {shown}\n{DIRECTORY_KEY}{}", escape(&self.dir))
                }
                // The colon keeps a dollar sign from naming a variable. The history must be the
                // one that commands find, although systemd does not read the shell's profile.
                Some("ExecStart") => format!(
                    "Environment=XDG_DATA_HOME={}\nExecStart=:{binary} mount --foreground {dir}",
                    word(data_home)
                ),
                Some("ExecReload") => format!("ExecReload=:{binary} upgrade {dir}"),
                _ => line.into(),
            };
            unit.push('\n');
        }
        unit
    }

    /// From now on, a login does not start it.
    pub(super) fn disable(&self) -> Result<()> {
        let link = wants_dir()?.join(&self.name);
        std::fs::remove_file(&link).cannot("remove", &link)?;
        Disk::real().sync(&wants_dir()?)
    }

    /// Removes what [`Self::install`] has written, if it is there.
    pub(super) fn remove_file(&self) -> Result<()> {
        Disk::real().remove(&units_dir()?.join(&self.name))
    }
}

/// A link on the search path is preferred to its target, which may go with the next version.
pub(super) fn installed_binary() -> Result<PathBuf> {
    let running = std::env::current_exe()?;
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let mut candidates = std::env::split_paths(&search_path).map(|dir| dir.join("everfs"));
    let link = candidates.find(|path| path.is_absolute() && path.canonicalize().is_ok_and(|target| target == running));
    Ok(link.unwrap_or(running))
}

/// A path as one word of a command line in a unit.
fn word(path: &Path) -> String {
    // Specifiers are expanded after escapes are.
    escape(path).replace(r"\x25", "%%")
}

fn escape(path: &Path) -> String {
    let escape_byte = |&byte: &u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'/' | b'.' | b'_' | b'-' => char::from(byte).to_string(),
        _ => format!(r"\x{byte:02x}"),
    };
    path.as_os_str().as_bytes().iter().map(escape_byte).collect()
}

fn unescape(escaped: &str) -> PathBuf {
    let mut parts = escaped.split(r"\x");
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        if let Some((digits, rest)) = part.split_at_checked(2)
            && let Ok(byte) = u8::from_str_radix(digits, 16)
        {
            bytes.push(byte);
            bytes.extend_from_slice(rest.as_bytes());
        }
    }
    OsString::from_vec(bytes).into()
}

/// This user's running systemd.
pub(super) struct UserManager(());

impl UserManager {
    pub(super) fn find() -> Option<Self> {
        let runtime = PathBuf::from(std::env::var_os("XDG_RUNTIME_DIR")?);
        runtime.join("systemd/private").exists().then_some(Self(()))
    }

    pub(super) fn reload(&self) -> Result<()> {
        self.systemctl(&["daemon-reload"])
    }

    /// Returns once the mount is ready.
    pub(super) fn start(&self, unit: &LoginUnit) -> Result<()> {
        // A unit that has failed often would be refused. One that has not may be unknown yet.
        let _ = self.systemctl(&["reset-failed", &unit.name]);
        self.systemctl(&["start", &unit.name]).map_err(|error| {
            error.hint(format!("`everfs mount` in the directory, or `journalctl --user -u '{}'`, says why", unit.name))
        })
    }

    pub(super) fn stop(&self, unit: &LoginUnit) -> Result<()> {
        self.systemctl(&["stop", &unit.name])
    }

    fn systemctl(&self, arguments: &[&str]) -> Result<()> {
        let mut systemctl = Command::new("systemctl");
        systemctl.arg("--user").args(arguments).current_dir("/").stdin(Stdio::null());
        let output = systemctl.output().context(|| "cannot run systemctl")?;
        if output.status.success() {
            return Ok(());
        }
        let first_line = output.stderr.split(|&byte| byte == b'\n').next().unwrap_or_default();
        let message = format!("`systemctl --user {}` failed: {}", arguments.join(" "), text::escape(first_line));
        Err(Error::of(ErrorKind::System, message))
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::OsStr;

    use super::*;

    #[test]
    fn any_path_comes_back_from_a_unit() {
        let path = Path::new(OsStr::from_bytes(b"/a b/100%/$x\\x41\n\xff"));
        assert_eq!(unescape(&escape(path)), path);
        assert_eq!(word(path), r"/a\x20b/100%%/\x24x\x5cx41\x0a\xff");
    }
}
