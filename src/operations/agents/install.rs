//! Installing and removing an agent's hooks.

use std::fs::{self, File};
use std::io::{ErrorKind as IoErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::agent::Agent;
use super::settings::AgentSettings;
use crate::git::Repository;
use crate::operations::invocation::{Invocation, Notice};
use crate::operations::recorded::Recorded;
use crate::operations::{mount, systemd};
use crate::os::paths;
use crate::{Context, Error, ErrorKind, Result, text};

const MAX_SETTINGS: u64 = 4 << 20;
/// Keeps a local file out of commits, as the agent does when it makes that file itself.
const EXCLUSION: &str = "\n# Added by `everfs hooks install`\n/.claude/settings.local.json\n";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SettingsScope {
    Project,
    /// In the home directory, for every project.
    User,
}

pub(crate) struct HooksRequest {
    pub agent: Agent,
    pub scope: SettingsScope,
}

pub(crate) struct HooksReply {
    pub file: PathBuf,
    pub has_changed: bool,
    /// Whether the file is one that a project usually commits.
    pub is_shared: bool,
    /// After an install, the mount in which turns are now recorded.
    pub mountpoint: Option<PathBuf>,
}

/// Mounts the directory if need be, and adds the hooks to the agent's settings.
pub(crate) fn install(invocation: &Invocation, request: &HooksRequest) -> Result<HooksReply> {
    let here = existing_directory(invocation)?;
    let command = hook_command(request)?;
    let recorded = Recorded::search(invocation, &here)?;
    let project = project_of(&here, recorded.as_ref())?;
    if request.scope == SettingsScope::Project && recorded.is_none() && is_home(&project) {
        return Err(Error::of(ErrorKind::Invalid, "this would record your whole home directory")
            .hint("run it in a project, or add --user to have the hooks in every project"));
    }
    // Settings that cannot be read stop it before anything is mounted.
    SettingsFile::read(request, &project)?;
    // With `--user` it may have been typed anywhere, such as in the home directory.
    let is_project = request.scope == SettingsScope::Project || recorded.is_some() || project.join(".git").exists();
    let mut mountpoint = None;
    if is_project {
        let recorded = mount::ensure(invocation, &here).context(|| "no hook was installed")?;
        mountpoint = recorded.mount().map(|mount| mount.mountpoint.clone());
        if let Some(warning) = recorded.repository_outside() {
            invocation.notify(Notice::Warning(warning));
        }
    }

    let file = SettingsFile::read(request, &project)?;
    file.settings.install(&command);
    let has_changed = file.write()?;
    if file.settings.disables_hooks() {
        invocation.notify(Notice::Warning(format!("disableAllHooks in {} turns them off", text::path(&file.path))));
    }
    if is_local(request)
        && file.before.is_none()
        && let Err(error) = edit_exclusions(&project, |text| text.replace(EXCLUSION, "") + EXCLUSION)
    {
        invocation.notify(Notice::Warning(format!("take care not to commit {}: {error}", text::path(&file.path))));
    }
    Ok(HooksReply { file: file.path, has_changed, is_shared: is_shared(request), mountpoint })
}

/// Takes the hooks out of the agent's settings. The directory stays mounted.
pub(crate) fn remove(invocation: &Invocation, request: &HooksRequest) -> Result<HooksReply> {
    let here = existing_directory(invocation)?;
    let project = project_of(&here, Recorded::search(invocation, &here)?.as_ref())?;
    let file = SettingsFile::read(request, &project)?;
    file.settings.remove(&hook_command(request)?);
    let has_changed = file.is_edited();
    if has_changed && file.settings.is_empty() && !file.path.is_symlink() {
        fs::remove_file(&file.path).cannot("remove", &file.path)?;
        // It stays if it holds anything else.
        let _ = fs::remove_dir(file.path.parent().unwrap_or(&file.path));
        // Other worktrees share the line.
        let is_alone = Repository::common_dir_of(&project).is_some_and(|dir| !dir.join("worktrees").exists());
        if is_local(request) && is_alone {
            // A line that excludes nothing does no harm.
            let _ = edit_exclusions(&project, |text| text.replace(EXCLUSION, ""));
        }
    } else {
        file.write()?;
    }
    Ok(HooksReply { file: file.path, has_changed, is_shared: is_shared(request), mountpoint: None })
}

fn existing_directory(invocation: &Invocation) -> Result<PathBuf> {
    let here = invocation.here()?;
    if here.try_exists().is_ok_and(|exists| !exists) {
        return Err(Error::of(ErrorKind::NotFound, format!("{} does not exist", text::path(&here))));
    }
    Ok(here)
}

fn is_home(dir: &Path) -> bool {
    std::env::home_dir().is_some_and(|home| paths::resolve(&home).is_ok_and(|home| home == dir))
}

fn is_local(request: &HooksRequest) -> bool {
    request.scope == SettingsScope::Project && request.agent.local_file().is_some()
}

fn is_shared(request: &HooksRequest) -> bool {
    request.scope == SettingsScope::Project && !is_local(request)
}

/// Where the agent is started: the top of the Git repository around `here`, as far as that is recorded, or else `here`.
fn project_of(here: &Path, recorded: Option<&Recorded>) -> Result<PathBuf> {
    let project = mount::directory_for_run(here)?;
    Ok(match recorded {
        Some(recorded) if !project.starts_with(&recorded.top) => recorded.top.clone(),
        _ => project,
    })
}

/// An agent may have another search path, so the binary is named in full, unless other people may get the file.
fn hook_command(request: &HooksRequest) -> Result<String> {
    let binary = systemd::installed_binary()?;
    let search_path = std::env::var_os("PATH").unwrap_or_default();
    let is_on_path = std::env::split_paths(&search_path).any(|dir| dir.join("everfs") == binary);
    let Some(path) = binary.to_str() else {
        let message = format!("the path {} is not UTF-8, and so cannot stand in JSON", text::path(&binary));
        return Err(Error::of(ErrorKind::Invalid, message).hint("install everfs elsewhere"));
    };
    let program = if is_shared(request) && is_on_path {
        "everfs".into()
    } else if path.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        path.into()
    } else {
        format!("'{}'", path.replace('\'', r"'\''"))
    };
    Ok(format!("{program} hook {}", request.agent.name()))
}

fn edit_exclusions(project: &Path, edit: impl FnOnce(&str) -> String) -> Result<()> {
    let Some(repository) = Repository::common_dir_of(project) else { return Ok(()) };
    let path = repository.join("info/exclude");
    let before = match fs::read_to_string(&path) {
        Err(error) if error.kind() == IoErrorKind::NotFound => String::new(),
        read => read.cannot("read", &path)?,
    };
    let after = edit(&before);
    if after == before { Ok(()) } else { replace_content(&path, &after) }
}

struct SettingsFile {
    path: PathBuf,
    /// `None` if there is no such file.
    before: Option<Vec<u8>>,
    settings: AgentSettings,
}

impl SettingsFile {
    fn read(request: &HooksRequest, project: &Path) -> Result<Self> {
        let agent = request.agent;
        let path = match request.scope {
            SettingsScope::Project => project.join(agent.directory()).join(agent.local_file().unwrap_or(agent.file())),
            SettingsScope::User => user_directory(agent)?.join(agent.file()),
        };
        let before = read_small_file(&path).cannot("read", &path)?;
        let settings = AgentSettings::parse(agent, before.as_deref().unwrap_or_default())
            .context(|| format!("{} was left as it is", text::path(&path)))
            .map_err(|error| error.hint("mend it, and run the command again"))?;
        Ok(Self { path, before, settings })
    }

    fn is_edited(&self) -> bool {
        self.settings.text().as_bytes() != self.before.as_deref().unwrap_or_default()
    }

    /// Returns whether there was anything to write.
    fn write(&self) -> Result<bool> {
        if !self.is_edited() {
            return Ok(false);
        }
        replace_content(&self.path, &self.settings.checked_text().cannot("write", &self.path)?)?;
        Ok(true)
    }
}

fn user_directory(agent: Agent) -> Result<PathBuf> {
    let moved = agent.directory_variable().and_then(std::env::var_os).map(PathBuf::from);
    if let Some(dir) = moved.filter(|dir| dir.is_absolute()) {
        return Ok(dir);
    }
    let home = std::env::home_dir().filter(|home| home.is_absolute());
    Ok(home.ok_or_else(|| Error::new("there is no home directory").hint("set HOME"))?.join(agent.directory()))
}

fn read_small_file(path: &Path) -> Result<Option<Vec<u8>>> {
    let meta = match path.metadata() {
        Err(error) if error.kind() == IoErrorKind::NotFound => return Ok(None),
        meta => meta?,
    };
    if !meta.is_file() || meta.len() > MAX_SETTINGS {
        return Err(Error::of(ErrorKind::Invalid, format!("it is not a file of up to {}", text::size(MAX_SETTINGS))));
    }
    let mut bytes = Vec::new();
    File::open(path)?.read_to_end(&mut bytes)?;
    Ok(Some(bytes))
}

/// All at once, since the agent may read it at any time. A symlink, the mode and the owner stay.
fn replace_content(path: &Path, content: &str) -> Result<()> {
    let mut target = paths::resolve(path)?;
    if let Ok(missing) = target.read_link() {
        target.set_file_name(missing);
    }
    let dir = target.parent().unwrap_or(&target);
    fs::create_dir_all(dir).cannot("create", dir)?;
    let write = || -> std::io::Result<()> {
        let usual = fs::Permissions::from_mode(0o666);
        let mut draft = tempfile::Builder::new().permissions(usual).tempfile_in(dir)?;
        if let Ok(old) = target.metadata() {
            // A file that is read-only is meant to stay as it is.
            rustix::fs::access(&target, rustix::fs::Access::WRITE_OK)?;
            draft.as_file().set_permissions(old.permissions())?;
            // Only root can, and only for root does it matter.
            let _ = std::os::unix::fs::fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
        }
        draft.write_all(content.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(&target)?;
        Ok(())
    };
    write().cannot("write", path)
}
