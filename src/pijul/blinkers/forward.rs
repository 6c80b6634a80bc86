//! The library's traits for [`Blinkered`]. All is passed on unchanged, apart from `init_adj` and `iter_tree`.

use std::marker::PhantomData;
use std::ops::Deref;

use libpijul::pristine::sanakirja::{Channel as ChannelTables, MutTxn0, SanakirjaError};
use libpijul::pristine::{
    BlockError, ChangeId, ChangePosition, ChannelMutTxnT, ChannelTxnT, Cursor, EdgeFlags, GetExternalError,
    GraphMutTxnT, GraphTxnT, Hash, Inode, L64, Merkle, Pair, PathId, Position, RemoteId, RevCursor, SerializedEdge,
    SerializedHash, SerializedInode, SerializedMerkle, TreeErr, TreeTxnT, TxnErr, Vertex,
};
use libpijul::small_string::SmallStr;

use super::Blinkered;

type InGraph<T> = Result<T, TxnErr<SanakirjaError>>;
type InTree<T> = Result<T, TreeErr<SanakirjaError>>;
type Block<'t> = Result<&'t Vertex<ChangeId>, BlockError<SanakirjaError>>;
type Row<'t, K, V> = Option<(&'t K, &'t V)>;
type Start<'k, K, V> = Option<(&'k K, Option<&'k V>)>;
type Place = Position<ChangeId>;
type Logged = Pair<ChangeId, SerializedMerkle>;
type Tag = Pair<SerializedMerkle, SerializedMerkle>;

macro_rules! same_types {
    ($of:ident: $($name:ident),*) => { $(type $name = <MutTxn0 as $of>::$name;)* };
}

macro_rules! reads {
    ($life:lifetime: $($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name<$life>(&$life self, $($argument: $type),*) -> $result { self.txn.$name($($argument),*) })*
    };
}

macro_rules! writes {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ty;)*) => {
        $(fn $name(&mut self, $($argument: $type),*) -> $result { self.txn.$name($($argument),*) })*
    };
}

/// A cursor names its transaction, so it is taken apart and made again around this one.
macro_rules! cursors {
    ($($name:ident($($argument:ident: $type:ty),*) -> $result:ident<$kind:ident<$($of:ty),*>>;)*) => {
        $(fn $name(&self, $($argument: $type),*) -> $result<$kind<Self, &Self, $($of),*>> {
            let cursor = self.txn.$name($($argument),*)?.cursor;
            Ok($kind { cursor, txn: self, t: PhantomData, k: PhantomData, v: PhantomData })
        })*
    };
}

macro_rules! parts_of_channel {
    ($($name:ident -> $part:ty;)*) => {
        $(fn $name<'c>(&self, channel: &'c Self::Channel) -> &'c $part { self.txn.$name(&**channel) })*
    };
}

impl GraphTxnT for Blinkered<'_> {
    same_types!(GraphTxnT: GraphError, Graph);
    /// `None` for edges that are hidden.
    type Adj = Option<<MutTxn0 as GraphTxnT>::Adj>;

    fn init_adj(
        &self,
        graph: &Self::Graph,
        from: Vertex<ChangeId>,
        to: Place,
        min: EdgeFlags,
        max: EdgeFlags,
    ) -> InGraph<Self::Adj> {
        if self.hides_edges(from, min, max) {
            return Ok(None);
        }
        self.txn.init_adj(graph, from, to, min, max).map(Some)
    }

    fn next_adj<'t>(&'t self, graph: &Self::Graph, edges: &mut Self::Adj) -> Option<InGraph<&'t SerializedEdge>> {
        self.txn.next_adj(graph, edges.as_mut()?)
    }

    reads! { 't:
        get_graph(graph: &Self::Graph, key: &Vertex<ChangeId>, value: Option<&SerializedEdge>)
            -> InGraph<Option<&'t SerializedEdge>>;
        get_external(id: &ChangeId) -> Result<&'t SerializedHash, GetExternalError<SanakirjaError>>;
        get_internal(hash: &SerializedHash) -> InGraph<Option<&'t ChangeId>>;
        find_block(graph: &Self::Graph, at: Place) -> Block<'t>;
        find_block_end(graph: &Self::Graph, at: Place) -> Block<'t>;
    }
}

/// It can be told to end after some rows.
pub(in crate::pijul) struct ShortCursor {
    inner: <MutTxn0 as TreeTxnT>::TreeCursor,
    rows_left: usize,
}

impl TreeTxnT for Blinkered<'_> {
    same_types!(TreeTxnT: TreeError, Tree, Revtree, Inodes, Revinodes, Partials);
    same_types!(TreeTxnT: RevtreeCursor, InodesCursor, RevinodesCursor, PartialsCursor);
    type TreeCursor = ShortCursor;

    fn iter_tree<'t>(
        &'t self,
        key: &PathId,
        value: Option<&Inode>,
    ) -> InTree<Cursor<Self, &'t Self, ShortCursor, PathId, Inode>> {
        let cursor = match self.only_entry(key) {
            Some(entry) => ShortCursor { inner: self.txn.iter_tree(entry, None)?.cursor, rows_left: 1 },
            None => ShortCursor { inner: self.txn.iter_tree(key, value)?.cursor, rows_left: usize::MAX },
        };
        Ok(Cursor { cursor, txn: self, t: PhantomData, k: PhantomData, v: PhantomData })
    }

    fn cursor_tree<'t>(
        &'t self,
        table: &Self::Tree,
        start: Start<'_, PathId, Inode>,
    ) -> InTree<Cursor<Self, &'t Self, ShortCursor, PathId, Inode>> {
        let cursor = ShortCursor { inner: self.txn.cursor_tree(table, start)?.cursor, rows_left: usize::MAX };
        Ok(Cursor { cursor, txn: self, t: PhantomData, k: PhantomData, v: PhantomData })
    }

    fn cursor_tree_next<'t>(&'t self, cursor: &mut ShortCursor) -> InTree<Row<'t, PathId, Inode>> {
        let Some(rows_left) = cursor.rows_left.checked_sub(1) else { return Ok(None) };
        cursor.rows_left = rows_left;
        self.txn.cursor_tree_next(&mut cursor.inner)
    }

    fn cursor_tree_prev<'t>(&'t self, cursor: &mut ShortCursor) -> InTree<Row<'t, PathId, Inode>> {
        self.txn.cursor_tree_prev(&mut cursor.inner)
    }

    reads! { 't:
        get_tree(key: &PathId, value: Option<&Inode>) -> InTree<Option<&'t Inode>>;
        get_revtree(key: &Inode, value: Option<&PathId>) -> InTree<Option<&'t PathId>>;
        get_inodes(key: &Inode, value: Option<&Place>) -> InTree<Option<&'t Place>>;
        get_revinodes(key: &Place, value: Option<&Inode>) -> InTree<Option<&'t Inode>>;
        cursor_revtree_next(cursor: &mut Self::RevtreeCursor) -> InTree<Row<'t, Inode, PathId>>;
        cursor_revtree_prev(cursor: &mut Self::RevtreeCursor) -> InTree<Row<'t, Inode, PathId>>;
        cursor_partials_next(cursor: &mut Self::PartialsCursor) -> InTree<Row<'t, SmallStr, Place>>;
        cursor_partials_prev(cursor: &mut Self::PartialsCursor) -> InTree<Row<'t, SmallStr, Place>>;
        cursor_inodes_next(cursor: &mut Self::InodesCursor) -> InTree<Row<'t, Inode, SerializedInode>>;
        cursor_inodes_prev(cursor: &mut Self::InodesCursor) -> InTree<Row<'t, Inode, SerializedInode>>;
        cursor_revinodes_next(cursor: &mut Self::RevinodesCursor) -> InTree<Row<'t, Place, Inode>>;
        cursor_revinodes_prev(cursor: &mut Self::RevinodesCursor) -> InTree<Row<'t, Place, Inode>>;
    }

    cursors! {
        cursor_revtree(table: &Self::Revtree, start: Start<'_, Inode, PathId>)
            -> InTree<Cursor<Self::RevtreeCursor, Inode, PathId>>;
        iter_revtree(key: &Inode, value: Option<&PathId>) -> InTree<Cursor<Self::RevtreeCursor, Inode, PathId>>;
        cursor_partials(table: &Self::Partials, start: Start<'_, SmallStr, Place>)
            -> InTree<Cursor<Self::PartialsCursor, SmallStr, Place>>;
        iter_partials(channel: &SmallStr) -> InTree<Cursor<Self::PartialsCursor, SmallStr, Place>>;
        cursor_inodes(table: &Self::Inodes, start: Start<'_, Inode, SerializedInode>)
            -> InTree<Cursor<Self::InodesCursor, Inode, SerializedInode>>;
        iter_inodes() -> InTree<Cursor<Self::InodesCursor, Inode, SerializedInode>>;
        cursor_revinodes(table: &Self::Revinodes, start: Start<'_, Place, Inode>)
            -> InTree<Cursor<Self::RevinodesCursor, Place, Inode>>;
        iter_revinodes() -> InTree<Cursor<Self::RevinodesCursor, Place, Inode>>;
    }
}

impl<'a> ChannelTxnT for Blinkered<'a> {
    type Channel = &'a mut ChannelTables;
    same_types!(ChannelTxnT: Changeset, RevChangeset, States, Tags, ChangesetCursor, RevchangesetCursor, TagsCursor);

    parts_of_channel! {
        name -> str;
        graph -> Self::Graph;
        changes -> Self::Changeset;
        rev_changes -> Self::RevChangeset;
        tags -> Self::Tags;
        states -> Self::States;
    }

    fn id<'c>(&self, channel: &'c Self::Channel) -> Option<&'c RemoteId> {
        self.txn.id(channel)
    }

    fn cursor_revchangeset_ref<T: Deref<Target = Self>>(
        txn: T,
        table: &Self::RevChangeset,
        start: Option<L64>,
    ) -> InGraph<Cursor<Self, T, Self::RevchangesetCursor, L64, Logged>> {
        let cursor = MutTxn0::cursor_revchangeset_ref(&*txn.txn, table, start)?.cursor;
        Ok(Cursor { cursor, txn, t: PhantomData, k: PhantomData, v: PhantomData })
    }

    reads! { 't:
        apply_counter(channel: &Self::Channel) -> u64;
        last_modified(channel: &Self::Channel) -> u64;
        get_changeset(table: &Self::Changeset, id: &ChangeId) -> InGraph<Option<&'t L64>>;
        get_revchangeset(table: &Self::RevChangeset, number: &L64) -> InGraph<Option<&'t Logged>>;
        channel_has_state(table: &Self::States, state: &SerializedMerkle) -> InGraph<Option<L64>>;
        is_tagged(table: &Self::Tags, number: u64) -> InGraph<bool>;
        cursor_changeset_next(cursor: &mut Self::ChangesetCursor) -> InGraph<Row<'t, ChangeId, L64>>;
        cursor_changeset_prev(cursor: &mut Self::ChangesetCursor) -> InGraph<Row<'t, ChangeId, L64>>;
        cursor_revchangeset_next(cursor: &mut Self::RevchangesetCursor) -> InGraph<Row<'t, L64, Logged>>;
        cursor_revchangeset_prev(cursor: &mut Self::RevchangesetCursor) -> InGraph<Row<'t, L64, Logged>>;
        cursor_tags_next(cursor: &mut Self::TagsCursor) -> InGraph<Row<'t, L64, Tag>>;
        cursor_tags_prev(cursor: &mut Self::TagsCursor) -> InGraph<Row<'t, L64, Tag>>;
    }

    cursors! {
        cursor_changeset(table: &Self::Changeset, start: Option<ChangeId>)
            -> InGraph<Cursor<Self::ChangesetCursor, ChangeId, L64>>;
        rev_cursor_revchangeset(table: &Self::RevChangeset, start: Option<L64>)
            -> InGraph<RevCursor<Self::RevchangesetCursor, L64, Logged>>;
        cursor_tags(table: &Self::Tags, start: Option<L64>) -> InGraph<Cursor<Self::TagsCursor, L64, Tag>>;
        iter_tags(table: &Self::Tags, start: u64) -> InGraph<Cursor<Self::TagsCursor, L64, Tag>>;
        rev_iter_tags(table: &Self::Tags, start: Option<u64>) -> InGraph<RevCursor<Self::TagsCursor, L64, Tag>>;
    }
}

impl GraphMutTxnT for Blinkered<'_> {
    writes! {
        put_internal(key: &SerializedHash, value: &ChangeId) -> InGraph<bool>;
        del_internal(key: &SerializedHash, value: Option<&ChangeId>) -> InGraph<bool>;
        put_external(key: &ChangeId, value: &SerializedHash) -> InGraph<bool>;
        del_external(key: &ChangeId, value: Option<&SerializedHash>) -> InGraph<bool>;
        put_graph(graph: &mut Self::Graph, key: &Vertex<ChangeId>, value: &SerializedEdge) -> InGraph<bool>;
        del_graph(graph: &mut Self::Graph, key: &Vertex<ChangeId>, value: Option<&SerializedEdge>) -> InGraph<bool>;
        debug(graph: &mut Self::Graph, extra: &str) -> ();
        split_block(graph: &mut Self::Graph, key: &Vertex<ChangeId>, at: ChangePosition, edges: &mut Vec<SerializedEdge>)
            -> InGraph<()>;
    }
}

impl ChannelMutTxnT for Blinkered<'_> {
    fn graph_mut(channel: &mut Self::Channel) -> &mut Self::Graph {
        MutTxn0::graph_mut(channel)
    }

    fn tags_mut<'c>(&mut self, channel: &'c mut Self::Channel) -> &'c mut Self::Tags {
        self.txn.tags_mut(channel)
    }

    writes! {
        touch_channel(channel: &mut Self::Channel, time: Option<u64>) -> ();
        put_changes(channel: &mut Self::Channel, id: ChangeId, number: u64, hash: &Hash) -> InGraph<Option<Merkle>>;
        del_changes(channel: &mut Self::Channel, id: ChangeId, number: u64) -> InGraph<bool>;
        put_tags(table: &mut Self::Tags, number: u64, state: &Merkle) -> InGraph<()>;
        del_tags(table: &mut Self::Tags, number: u64) -> InGraph<()>;
        move_change(channel: &mut Self::Channel, id: ChangeId, from: u64, to: u64) -> InGraph<()>;
    }
}
