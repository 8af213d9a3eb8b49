package stats

import "time"

// FileStatus is what the cache holds and knows of one file.
type FileStatus struct {
	Origin    string    `json:"origin"`
	Key       string    `json:"key"`
	Size      int64     `json:"size"`
	ModTime   time.Time `json:"mod_time,omitzero"`
	ETag      string    `json:"etag,omitempty"`
	VersionID string    `json:"version_id,omitempty"`
	// Validated is when the origin last confirmed the version.
	Validated time.Time `json:"validated"`
	Committed bool      `json:"committed"`
	Pinned    bool      `json:"pinned"`

	BlockSize int64 `json:"block_size"`
	// Blocks covers the file from start to end.
	Blocks []BlockRun `json:"blocks"`
	// History has the last few minutes in which its blocks were read or stored.
	History []Activity `json:"history"`
}

// Activity is what happened to a file's blocks in one minute.
type Activity struct {
	Minute time.Time `json:"minute"`
	// Reads counts each block at most about once a second.
	Reads  int64 `json:"block_reads"`
	Stored int64 `json:"blocks_stored"`
}

// A BlockRun is consecutive blocks whose fastest tier is the same: 1, 2 or 3.
type BlockRun struct {
	Tier  int   `json:"tier"`
	Count int64 `json:"count"`
}

// A DamagedFile has blocks that its origin could not deliver, and that came from the fallback.
type DamagedFile struct {
	// Path is origin/key.
	Path   string  `json:"path"`
	Size   int64   `json:"size"`
	Blocks []int64 `json:"blocks"`
}

// VerifyReport is the outcome of tiercache.Verify.
type VerifyReport struct {
	Files  int64 `json:"files"`
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
	// Problems are damage. A cache would not serve wrong bytes because of
	// them, but would have to fetch those again.
	Problems []string `json:"problems"`
	// Leftovers are what a crash or a change of configuration is expected to
	// leave, and the next start clears.
	Leftovers []string `json:"leftovers"`
}
