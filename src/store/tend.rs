//! What is due every second: looking at the disks, counting overhead, and giving back memory.

use super::Store;
use crate::platform;

impl Store {
    /// Looks whether each storage directory is still there and takes writes.
    pub fn probe_disks(&self) {
        let mut may_have_orphans = false;
        for number in self.blocks.disk_numbers() {
            let disk = self.blocks.disk(number);
            let was_present = disk.is_present();
            let came_back = disk.probe();
            if came_back {
                self.index.state().request_scan();
            }
            if was_present != disk.is_present() {
                self.space.request_repair();
            }
            may_have_orphans |= came_back
                || (self.space.disk_use(number).unowned_bytes > 0 && !self.journal.has_faults());
        }
        if may_have_orphans && self.is_ready() {
            self.scanner().sweep_unlisted();
        }
    }

    /// Counts the folders and small files anew.
    pub fn measure_overhead(&self) {
        self.scanner().measure_overhead();
    }

    /// Gives back memory that is idle, or that the machine lacks. It blocks, and is due every second.
    pub fn tend_memory(&self) {
        let spare = platform::memory::Memory::now().map_or(i64::MAX, |memory| memory.spare());
        // The index's writer does this too, but not while it rewrites the index.
        self.objects.flush_reads();
        let before = self.memory_bytes();
        self.objects.hot().tick(spare < 0 && self.blocks.memory_bytes() == 0);
        self.blocks.tend_memory(spare);
        if self.memory_bytes() + (1 << 20) < before {
            platform::release_freed_memory();
        }
    }
}
