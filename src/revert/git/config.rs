//! Merges a configuration file key by key. A merge of lines could leave a key under the wrong section.

use std::collections::{BTreeMap, BTreeSet};

use super::dir::GitDir;
use super::draft::Draft;
use super::files;
use super::objects::ObjectStore;
use super::scratch::split_once;
use super::timeline::{GitTimeline, ValueOutcome, reinsert, verdict};
use crate::opcode::Seq;
use crate::{Result, text};

/// The name of the copy that `git config` works on.
const COPY: &str = "merged-config";

/// Each key with its values, in order.
type GitConfig = BTreeMap<Vec<u8>, Vec<Vec<u8>>>;

pub(crate) struct ConfigMerge<'a> {
    pub dir: &'a GitDir<'a>,
    pub objects: &'a ObjectStore<'a>,
    pub timeline: &'a GitTimeline<'a>,
    pub name: &'a str,
    /// Starts of keys that stay as they are, because something that stays depends on them.
    pub pinned: &'a [Vec<u8>],
}

fn values<'a>(settings: &'a GitConfig, key: &[u8]) -> &'a [Vec<u8>] {
    settings.get(key).map_or(&[], Vec::as_slice)
}

fn differences(one: &GitConfig, other: &GitConfig) -> BTreeSet<Vec<u8>> {
    one.keys().chain(other.keys()).filter(|key| values(one, key) != values(other, key)).cloned().collect()
}

impl ConfigMerge<'_> {
    /// `None` if Git does not understand it.
    fn read(&self, seq: Seq) -> Result<Option<GitConfig>> {
        let file = self.dir.read(self.name, seq)?.unwrap_or_default();
        let listed =
            self.objects.scratch()?.try_git(&["config", "--file=-", "--no-includes", "--list", "-z"], &file)?;
        if !listed.status.success() {
            return Ok(None);
        }
        let mut settings = GitConfig::new();
        for setting in listed.stdout.split(|&byte| byte == 0).filter(|setting| !setting.is_empty()) {
            let (key, value) = split_once(setting, b'\n').unwrap_or((setting, b"true"));
            settings.entry(key.to_vec()).or_default().push(value.to_vec());
        }
        Ok(Some(settings))
    }

    fn is_pinned(&self, key: &[u8]) -> bool {
        self.pinned.iter().any(|start| key.starts_with(start))
    }

    pub(crate) fn plan(&self, draft: &mut Draft<'_>) -> Result<()> {
        let mut spans = Vec::new();
        for span in self.timeline.spans(self.dir, &[self.name]) {
            if self.dir.read(self.name, span.before)? != self.dir.read(self.name, span.after)? {
                spans.push(span);
            }
        }
        let Some(&newest) = spans.first() else { return Ok(()) };
        let Some(now) = self.read(self.dir.now())? else { return self.take_back_whole(draft) };
        let mut wanted = now.clone();
        let mut oldest = GitConfig::new();
        for span in &spans {
            let (Some(before), Some(after)) = (self.read(span.before)?, self.read(span.after)?) else {
                return self.take_back_whole(draft);
            };
            for key in differences(&before, &after) {
                if !self.is_pinned(&key) || now.is_empty() {
                    self.take_back(draft, &key, values(&before, &key), values(&after, &key), &mut wanted)?;
                }
            }
            oldest = before;
        }
        let changed = differences(&now, &wanted);
        if !changed.is_empty() {
            let keys: Vec<String> = changed.iter().map(|key| text::escape(key)).collect();
            draft.note(self.dir, format!("{}: {} put back", self.name, keys.join(", ")));
        }
        // The old file also has the comments and the order of that time.
        let is_untouched = self.dir.read(self.name, newest.after)? == self.dir.read(self.name, self.dir.now())?;
        if spans.len() == 1 && is_untouched && differences(&wanted, &oldest).is_empty() {
            return self.take_back_whole(draft);
        }
        self.write(draft, &now, &wanted)
    }

    fn take_back_whole(&self, draft: &mut Draft<'_>) -> Result<()> {
        files::take_back(draft, self.dir, self.timeline, self.name.as_bytes())?;
        Ok(())
    }

    fn take_back(
        &self,
        draft: &mut Draft<'_>,
        key: &[u8],
        before: &[Vec<u8>],
        after: &[Vec<u8>],
        wanted: &mut GitConfig,
    ) -> Result<()> {
        let list = wanted.entry(key.to_vec()).or_default();
        match verdict(before, after, list) {
            ValueOutcome::Keep => {}
            ValueOutcome::GoBack => *list = before.to_vec(),
            // A key with several values, such as a remote's `fetch`, is a list to which each side may add.
            ValueOutcome::Clash if [before, after, list].iter().any(|side| side.len() > 1) => {
                list.retain(|value| before.contains(value) || !after.contains(value));
                reinsert(list, before, after, Vec::clone);
            }
            ValueOutcome::Clash => {
                let key = text::escape(key);
                let reason = format!("{key} has since been changed again");
                draft.conflict(
                    &[self.dir.path(self.name)],
                    reason,
                    format!("choose its value with `git config {key}`"),
                )?;
                *list = before.to_vec();
            }
        }
        Ok(())
    }

    fn write(&self, draft: &mut Draft<'_>, now: &GitConfig, wanted: &GitConfig) -> Result<()> {
        let changed = differences(now, wanted);
        if changed.is_empty() {
            return Ok(());
        }
        let scratch = self.objects.scratch()?;
        scratch.write(COPY, &self.dir.read(self.name, self.dir.now())?.unwrap_or_default())?;
        for key in &changed {
            if !values(now, key).is_empty() {
                scratch.git(&[b"config".as_slice(), b"--file", COPY.as_bytes(), b"--unset-all", b"--", key], b"")?;
            }
            for value in values(wanted, key) {
                scratch.git(&[b"config".as_slice(), b"--file", COPY.as_bytes(), b"--add", b"--", key, value], b"")?;
            }
        }
        draft.write(self.dir, self.name, scratch.read(COPY)?)
    }
}
