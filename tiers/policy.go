package tiers

import (
	"time"

	"github.com/tiercache/tiercache/internal/meter"
)

// A Cause is why a block left a tier. Its String method gives its name in the stats.
type Cause = meter.Cause

// The causes.
const (
	CauseRoom    = meter.CauseRoom    // another block needed the room
	CauseStale   = meter.CauseStale   // the file was replaced or removed
	CauseDamaged = meter.CauseDamaged // the local copy was wrong or unreadable
	CauseTTL     = meter.CauseTTL     // it went unread for too long
	CauseHigh    = meter.CauseHigh    // the tier was over its high mark
	CauseMaxAge  = meter.CauseMaxAge  // its file was too old
	CauseQuota   = meter.CauseQuota   // its group had borrowed the room
	CauseDisk    = meter.CauseDisk    // the file system was too full
	CauseManual  = meter.CauseManual  // someone asked
)

// An Occasion is why a block could enter tier1 now.
type Occasion uint8

// The occasions.
const (
	// Stored is a download for a reader, or ahead of one.
	Stored Occasion = iota
	// Warmed is a download of a working set, which has its own list of what belongs in tier1.
	Warmed
	// Read is a read from tier2.
	Read
	// Viewed is a view that begins in the block, which need not be local yet.
	Viewed
)

// A Candidate is a block that could enter tier1.
type Candidate struct {
	Block    Block
	Occasion Occasion
	// Bytes is how many are about to be read or viewed.
	Bytes int64
	// Scan is set if its reader will not come back, or keeps its own copy. Far is set if that
	// is a long stream, which has not finished with the block.
	Scan, Far bool
}

// A Policy ranks the local blocks. The table calls it with no lock held, from
// any goroutine.
type Policy interface {
	// Enter says that b is now in tier, and for tier2 how it came. A block in tier1
	// is in tier2 as well. Calls of Enter, Restore and Leave for one block never overlap.
	Enter(b Block, tier Tier, how Arrival)
	// Leave says that b is no longer in tier.
	Leave(b Block, tier Tier, cause Cause)
	// Victim returns the block that should leave tier next, having claimed it
	// with [Block.Claim], and why; or the zero Block if none can. With gently set,
	// a block that is in tier1 is not to leave tier2.
	Victim(tier Tier, gently bool) (Block, Cause)
	// Admit reports whether a block should enter tier1. One that is being read or viewed then displaces
	// another if need be; one that has just been stored enters only if there is room. A reader waits for Admit.
	Admit(Candidate) bool

	// SaveFile returns what is to be saved with a file, and SaveBlock how often
	// and how lately a block was read. The block may have left.
	SaveFile(e *Entry) []byte
	SaveBlock(b Block) (uses uint8, read time.Time)
	// Restore is Enter into tier2 for a block that was saved, with what the two
	// above returned then. file is valid only during the call.
	Restore(b Block, file []byte, uses uint8, read time.Time, wasInMemory bool)
}

// SetPolicy names the table's one policy, before the table is used. Without one,
// nothing is evicted for room.
//
// Readers tell no policy of their reads, but mark the block. drain reports each
// block that was read since its last call, once, in the order of first reads;
// the block may have left since. counts is false if only scans read it. report
// answers whether the block's rank is worth saving again, and whether it has
// proved to be read repeatedly. Calls of drain must not overlap.
func (t *Table) SetPolicy(p Policy) (drain func(report func(b Block, counts bool) (save, reused bool))) {
	t.policy = p
	return t.drainReads
}

type noPolicy struct{}

func (noPolicy) Enter(Block, Tier, Arrival)                    {}
func (noPolicy) Leave(Block, Tier, Cause)                      {}
func (noPolicy) Victim(Tier, bool) (Block, Cause)              { return Block{}, CauseRoom }
func (noPolicy) SaveFile(*Entry) []byte                        { return nil }
func (noPolicy) SaveBlock(Block) (uint8, time.Time)            { return 0, time.Time{} }
func (noPolicy) Restore(Block, []byte, uint8, time.Time, bool) {}
func (noPolicy) Admit(c Candidate) bool                        { return !c.Scan }
