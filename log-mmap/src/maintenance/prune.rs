//! Dropping old bodies.
//!
//! A segment is rewritten without them and renamed over the original, so after a crash it is either
//! whole or pruned. Leaves do not change, and so neither does any head or proof.

use crate::format::record::Payload;
use crate::format::replay::Replay;
use crate::format::segment::Prologue;
use crate::{Error, Header, LogIndex, Reader};

impl Reader {
    /// Drops the bodies in the closed segments that lie wholly below `before`, except those of
    /// entries whose header `keep` accepts. A segment is pruned once: later calls skip it.
    ///
    /// This needs a reader of a live [`Writer`](crate::Writer), and never makes that writer's
    /// appends wait. It takes the free space of one pruned segment.
    pub fn prune(&self, before: LogIndex, keep: impl Fn(&Header) -> bool) -> Result<(), Error> {
        let (shared, before) = (&self.shared, before.min(self.size()));
        let mut number = shared.pruned_below.lock();
        loop {
            // Taken anew for each segment, so that closing the writer waits for one at most.
            let _permit = shared.permit()?;
            if *number + 1 >= shared.segments().end {
                return Ok(());
            }
            let next = shared.folder.read_prologue(*number + 1)?;
            if next.start().entries > before.0 {
                return Ok(());
            }
            if !shared.folder.read_prologue(*number)?.pruned {
                self.prune_segment(*number, &next, &keep)?;
            }
            *number += 1;
        }
    }

    fn prune_segment(
        &self,
        number: u64,
        next: &Prologue,
        keep: impl Fn(&Header) -> bool,
    ) -> Result<(), Error> {
        let folder = &self.shared.folder;
        let (path, bytes) = folder.read_segment(number)?;
        let mut replay = Replay::new(&path, number, &bytes)?;
        let prologue = Prologue { pruned: true, ..replay.prologue.clone() };
        let mut pruned = prologue.encode();
        let (mut entry_offsets, mut note_offsets) = (Vec::new(), Vec::new());
        replay.visit_to(next.start(), |tree, mut payload| {
            match &mut payload {
                Payload::Entry { header, body, .. } => {
                    *body = body.filter(|_| keep(header));
                    entry_offsets.push(pruned.len() as u64);
                }
                Payload::Note(_) => note_offsets.push(pruned.len() as u64),
            }
            payload.encode(tree.size(), &mut pruned);
            Ok(())
        })?;
        replay.finish(next)?;

        let mut table = replay.table;
        (table.entries, table.len) = (entry_offsets, pruned.len() as u64);
        table.notes.iter_mut().zip(note_offsets).for_each(|(note, offset)| note.offset = offset);
        self.shared.replace(
            number,
            folder.synced_draft(&[&pruned])?,
            &table.encode(&prologue, next),
        )?;
        folder.sync()
    }
}
