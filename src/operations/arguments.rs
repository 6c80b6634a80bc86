//! What the words after a command mean: paths, globs, or moments where those are plainly meant.

use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use globset::GlobBuilder;

use super::invocation::{Invocation, Notice};
use super::recorded::Recorded;
use crate::history::{History, Moments, Rev, Scope, is_scratch};
use crate::opcode::{RelPath, Seq};
use crate::{Error, ErrorKind, Result, text};

pub(super) enum Meaning {
    /// History has it, or else the directory does.
    Path(RelPath),
    Glob(RelPath),
    /// One REV, or the two of `A..B`.
    Revs(Vec<String>),
    Unknown(RelPath),
}

/// How far a `*` in a glob reaches.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Star {
    /// As in Git, for looking.
    AcrossDirectories,
    /// As in a shell, for changing files.
    WithinName,
}

pub(super) fn no_history(path: &RelPath) -> Error {
    Error::of(ErrorKind::NotFound, format!("{path} has no history"))
        .hint("check the spelling and .everfsignore; `everfs log --deleted` lists deleted files")
}

/// The recorded directory that some arguments are about.
pub(super) struct Arguments {
    pub recorded: Recorded,
    pub history: History,
    /// One for each argument.
    pub meanings: Vec<Meaning>,
    /// Where the invocation stands, if that is in the recorded directory.
    here: Option<RelPath>,
}

/// The paths and the moments among some arguments.
pub(super) struct ScopeAndRevs {
    pub scope: Scope,
    pub revs: Vec<String>,
}

impl Arguments {
    pub(super) fn read(invocation: &Invocation, words: &[PathBuf]) -> Result<Self> {
        Self::read_in(invocation, Self::directory_of(invocation, words)?, words)
    }

    /// That of the first word that leads into one, since a REV leads nowhere.
    pub(super) fn directory_of(invocation: &Invocation, words: &[PathBuf]) -> Result<Recorded> {
        let Some((first, rest)) = words.split_first() else { return Recorded::here(invocation) };
        let holding = |word: &PathBuf| Recorded::with_path(invocation, Some(word)).map(|(recorded, _)| recorded);
        holding(first).or_else(|error| rest.iter().find_map(|word| holding(word).ok()).ok_or(error))
    }

    pub(super) fn read_in(invocation: &Invocation, recorded: Recorded, words: &[PathBuf]) -> Result<Self> {
        Self::interpret(invocation, recorded.history()?, recorded, words)
    }

    /// For an operation that has brought history up to date already, and may hold the store.
    pub(super) fn read_already(invocation: &Invocation, words: &[PathBuf]) -> Result<Self> {
        let recorded = Self::directory_of(invocation, words)?;
        Self::interpret(invocation, History::open_as_indexed(&recorded.store)?, recorded, words)
    }

    fn interpret(invocation: &Invocation, history: History, recorded: Recorded, words: &[PathBuf]) -> Result<Self> {
        let here = invocation.here().ok().and_then(|here| inside(&recorded.top, &here));
        let mut arguments = Self { recorded, history, meanings: Vec::new(), here };
        for word in words {
            arguments.meanings.push(arguments.meaning_of(invocation, word)?);
        }
        Ok(arguments)
    }

    /// A path goes before a moment of the same spelling.
    fn meaning_of(&self, invocation: &Invocation, word: &Path) -> Result<Meaning> {
        let located = self.path_of(invocation, word);
        if let Ok(path) = &located
            && (self.history.knows(path)? || invocation.as_written(Some(word)).symlink_metadata().is_ok())
        {
            return located.map(Meaning::Path);
        }
        if let Some(revs) = self.revs_in(word)? {
            for rev in &revs {
                if let Rev::Time(time) = Moments::of(&self.history).parse(rev)?
                    && let Ok(nanos) = time.as_nanosecond().try_into()
                {
                    invocation.notify(Notice::TimeUnderstood { word: rev.clone(), nanos });
                }
            }
            return Ok(Meaning::Revs(revs));
        }
        located.map(if looks_like_glob(word) { Meaning::Glob } else { Meaning::Unknown })
    }

    fn path_of(&self, invocation: &Invocation, word: &Path) -> Result<RelPath> {
        // As in a shell, `link/` is the directory behind the link.
        if word.as_os_str().as_bytes().ends_with(b"/")
            && let Some(path) = invocation.resolve(word).ok().and_then(|dir| inside(&self.recorded.top, &dir))
        {
            return Ok(path);
        }
        if let Some(path) = inside(&self.recorded.top, &invocation.resolve_parent(word)?) {
            return Ok(path);
        }
        let (other, path) = Recorded::with_path(invocation, Some(word))?;
        if other.store != self.recorded.store {
            let message = format!("{} is in another recorded directory", text::path(word));
            return Err(Error::of(ErrorKind::Invalid, message).hint("give the paths of one directory at a time"));
        }
        Ok(path)
    }

    fn revs_in(&self, word: &Path) -> Result<Option<Vec<String>>> {
        let Some(word) = word.to_str() else { return Ok(None) };
        let moments = Moments::of(&self.history);
        if moments.is_rev(word)? {
            return Ok(Some(vec![word.into()]));
        }
        let Some((from, to)) = word.split_once("..") else { return Ok(None) };
        let to = if to.is_empty() { "now" } else { to };
        Ok((moments.is_rev(from)? && moments.is_rev(to)?).then(|| vec![from.into(), to.into()]))
    }

    /// Fails for a word that names nothing in history.
    pub(super) fn scope_and_revs(&self) -> Result<ScopeAndRevs> {
        let mut paths = Vec::new();
        let mut scratch = Vec::new();
        let mut revs = Vec::new();
        for meaning in &self.meanings {
            match meaning {
                Meaning::Path(path) if self.history.knows(path)? => paths.push(path.clone()),
                Meaning::Path(path) | Meaning::Unknown(path) => return Err(no_history(path)),
                Meaning::Glob(glob) => {
                    let mut matching = self.expand(glob, Star::AcrossDirectories)?;
                    scratch.extend(matching.extract_if(.., |path| is_scratch(path) && !is_scratch(glob)));
                    paths.extend(matching);
                }
                Meaning::Revs(words) => revs.extend(words.iter().cloned()),
            }
        }
        Ok(ScopeAndRevs { scope: Scope::with_incidental(paths, scratch), revs })
    }

    /// Every path that there ever was and that matches. It fails if there is none.
    pub(super) fn expand(&self, glob: &RelPath, star: Star) -> Result<Vec<RelPath>> {
        // The directory that the command stands in is no part of the pattern, whatever its name holds.
        let here = self.here.clone().filter(|here| glob.starts_with(here)).unwrap_or_default();
        let depth = here.names().count();
        let below = |path: &RelPath| RelPath::from_names(path.names().skip(depth));
        let pattern = String::from_utf8_lossy(below(glob).as_bytes()).into_owned();
        let built = GlobBuilder::new(&pattern).literal_separator(star == Star::WithinName).build();
        let matcher = built.map(|glob| glob.compile_matcher()).map_err(|error| {
            Error::of(ErrorKind::Invalid, format!("{glob} has no history, and is no glob: {}", error.kind()))
        })?;
        let wants_hidden = below(glob).name().starts_with(b".") || star == Star::AcrossDirectories;
        let is_fair = |path: &RelPath| {
            (path.git_dir().is_none() || glob.git_dir().is_some())
                && (!is_scratch(path) || is_scratch(glob) || star == Star::AcrossDirectories)
                && (wants_hidden || !path.name().starts_with(b"."))
        };
        let mut paths = self.history.paths_ever()?;
        paths.retain(|path| path.starts_with(&here) && *path != here && matcher.is_match(below(path).as_path()));
        paths.retain(is_fair);
        if paths.is_empty() {
            return Err(Error::of(ErrorKind::NotFound, format!("no path in history matches {glob}"))
                .hint("check the spelling and .everfsignore; `everfs log --deleted` lists deleted files"));
        }
        Ok(paths)
    }

    /// How to name `path` in a command that is run where the invocation stands.
    pub(super) fn as_argument(&self, path: &RelPath) -> PathBuf {
        let Some(here) = &self.here else { return self.recorded.top.join(path.as_path()) };
        let shared = here.names().zip(path.names()).take_while(|(one, other)| one == other).count();
        let mut argument: PathBuf = here.names().skip(shared).map(|_| "..").collect();
        let rest = RelPath::from_names(path.names().skip(shared));
        if shared == here.names().count() && (rest.is_root() || rest.as_bytes().starts_with(b"-")) {
            argument.push(".");
        }
        argument.join(rest.as_path())
    }
}

pub(super) fn looks_like_glob(word: &Path) -> bool {
    word.as_os_str().as_bytes().iter().any(|byte| b"*?[{".contains(byte))
}

fn inside(top: &Path, path: &Path) -> Option<RelPath> {
    RelPath::new(path.strip_prefix(top).ok()?.as_os_str().as_bytes())
}

/// The ends of a stretch of time, as REVs.
pub(super) struct Stretch {
    pub start: Option<String>,
    pub end: Option<String>,
}

impl Stretch {
    /// Gives the ends that no flag has set to the moments among the arguments.
    pub(super) fn filled_from(mut self, revs: Vec<String>) -> Result<Self> {
        for rev in revs {
            let Some(free) = [&mut self.start, &mut self.end].into_iter().find(|end| end.is_none()) else {
                let shown = text::escape(rev.as_bytes());
                return Err(Error::of(ErrorKind::Invalid, format!("{shown} is no path here, and one moment too many"))
                    .hint("give at most two moments: the earlier, and then the later"));
            };
            *free = Some(rev);
        }
        Ok(self)
    }

    /// After which seq it starts, and with which it ends. Either may lie outside history.
    pub(super) fn bounds(&self, history: &History) -> Result<RangeInclusive<Seq>> {
        let moments = Moments::of(history);
        let start = self.start.as_deref().map(|rev| moments.bound(rev)).transpose()?.unwrap_or_default();
        let end = self.end.as_deref().map(|rev| moments.end(rev)).transpose()?.unwrap_or(history.seq);
        if end < start {
            return Err(Error::of(ErrorKind::Invalid, format!("the end, {end}, is before the start, {start}"))
                .hint("--since is the earlier moment"));
        }
        Ok(start..=end)
    }
}

/// The instant that `rev` names, in nanoseconds, if it is an age or a time and no mark of the directory.
pub(crate) fn instant_of(invocation: &Invocation, rev: &str) -> Option<i64> {
    let now = jiff::ZonedDateTime::now();
    let Ok(Rev::Time(time)) = Rev::parse_without_mark(rev, &now) else { return None };
    if matches!(Rev::parse(rev, &now), Ok(Rev::Mark(_)))
        && let Ok(recorded) = Recorded::here(invocation)
        && History::open_as_indexed(&recorded.store).and_then(|history| history.mark(rev)).ok()?.is_some()
    {
        return None;
    }
    time.as_nanosecond().try_into().ok()
}
