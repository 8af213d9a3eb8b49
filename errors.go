package tiercache

import (
	"io/fs"

	"github.com/tiercache/tiercache/admission"
	"github.com/tiercache/tiercache/internal/engine/commit"
	"github.com/tiercache/tiercache/remote"
	"github.com/tiercache/tiercache/tiers"
)

// Errors to test for with [errors.Is], beside [fs.ErrNotExist],
// [fs.ErrExist], [fs.ErrPermission], [fs.ErrInvalid] and [fs.ErrClosed].
var (
	// ErrChanged means that a read needed a version of the file that the origin
	// no longer has. Open the file again to read the new one. Remove gives it for
	// a file that has been replaced.
	ErrChanged = remote.ErrChanged
	// ErrCorrupt means that the origin's bytes contradict a checksum: the
	// file's MD5, or that of the same bytes when they were fetched before. A
	// damaged manifest gives it too, as does a staging file that has rotted.
	ErrCorrupt = tiers.ErrCorrupt
	// ErrCommitConflict means that a Commit or a Remove did nothing, because of what
	// another writer has done since this node last committed or recovered. A [Primary]
	// that has been replaced gives it for every change.
	ErrCommitConflict = commit.ErrConflict
	// ErrReadBlocked is what a miss gets while the disk is over its flood
	// watermark, if when_full is block. It lifts by itself.
	ErrReadBlocked = admission.ErrReadBlocked
	// ErrWriteBlocked is what a write gets while the disk is over its flood
	// watermark. It lifts by itself.
	ErrWriteBlocked = admission.ErrWriteBlocked
)

// pathError wraps err, if it is not nil, as the os package would.
func pathError(op, path string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: path, Err: err}
}
