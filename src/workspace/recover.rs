//! Brings the tree into line with the content files, which a crash may have left ahead of it.

use std::collections::HashMap;
use std::fs::Metadata;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::base::Base;
use super::base_path::BASE_IDS;
use super::content::{ContentFiles, Owed};
use super::journal::WorkspaceJournal;
use super::trail::Trail;
use super::tree::{Body, DataId, OverlayNode, WorkspaceState};
use super::view::{HeldNode, MergedView, hot_from_now};
use crate::shell::{NodeId, NodeMap};
use crate::{Context, Result};

/// The work that the last daemon may have left undone.
struct LeftUndone {
    owed: Owed,
    /// The files that were being written, and so await promotion.
    hot: Vec<NodeId>,
}

/// The view of a workspace whose journal has been replayed. The kernel still has the nodes in `held`.
pub(crate) fn recovered_view(
    mut state: WorkspaceState,
    base: Arc<dyn Base>,
    journal: WorkspaceJournal,
    held: NodeMap<HeldNode>,
    content_dir: PathBuf,
) -> Result<MergedView> {
    state.tree.drop_nameless(|id| held.contains_key(&id));
    let LeftUndone { owed, hot } = recover(&mut state, &content_dir)?;
    let content = ContentFiles::new(content_dir, &state, owed);
    let trail = Trail::of(&state.tree);
    Ok(MergedView { state, base, trail, journal, content, held, hot: hot_from_now(hot) })
}

fn recover(state: &mut WorkspaceState, content_dir: &Path) -> Result<LeftUndone> {
    std::fs::create_dir_all(content_dir).cannot("create", content_dir)?;
    let files = list_content_files(content_dir)?;
    for data in files.keys() {
        state.note_id_used(data.0);
    }

    let mut hot = Vec::new();
    for (id, node) in &mut state.tree.nodes {
        catch_up(node, &files)?;
        if node.writing && node.body.data().is_some_and(|data| files.contains_key(&data)) {
            hot.push(*id);
        }
    }
    if let Some(last_commit) = &mut state.last_commit {
        for node in last_commit.tree.nodes.values_mut() {
            catch_up(node, &files)?;
        }
    }

    // Every file starts as garbage. Counting users takes out those that a node names.
    let unsynced = files.keys().copied().collect();
    let garbage = files.into_keys().collect();
    Ok(LeftUndone { owed: Owed { unsynced, garbage, ..Owed::default() }, hot })
}

fn list_content_files(dir: &Path) -> Result<HashMap<DataId, Metadata>> {
    let mut files = HashMap::new();
    for file in std::fs::read_dir(dir).cannot("read", dir)? {
        let file = file?;
        if let Some(name) = file.file_name().to_str()
            && let Ok(number) = name.parse::<u64>()
            && number < BASE_IDS
        {
            files.insert(DataId(number), file.metadata()?);
        }
    }
    Ok(files)
}

/// Gives a node the size of its content file, and that file's mtime if it was being written.
fn catch_up(node: &mut OverlayNode, files: &HashMap<DataId, Metadata>) -> Result<()> {
    let Some(data) = node.body.data() else { return Ok(()) };
    let Some(file) = files.get(&data) else {
        // A power cut came before its first write was durable.
        if node.writing && node.size == 0 {
            node.body = Body::Empty;
        }
        return Ok(());
    };
    node.size = file.len();
    if node.writing {
        node.mtime = file.modified()?.into();
        node.ctime = node.ctime.max(node.mtime);
    }
    Ok(())
}
