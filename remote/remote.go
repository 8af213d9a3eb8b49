// Package remote defines the interface between a cache and its origins. The
// packages below it implement that for S3, HTTP and directories.
package remote

import (
	"context"
	"errors"
	"io"
	"strings"
	"time"
)

// A Store is a set of objects named by slash-separated keys. It is safe for
// concurrent use.
//
// A Store makes one attempt a call and sets no deadlines: its caller owns
// retries and time-outs, and cancels through the context. Its errors match
// [io/fs.ErrNotExist], [io/fs.ErrExist], [io/fs.ErrPermission],
// [io/fs.ErrInvalid], [errors.ErrUnsupported] or those of this package where
// one fits. Any other error is taken to be passing, and is retried.
type Store interface {
	// Stat describes the current version of key. It returns
	// [io/fs.ErrNotExist] only if the store says that there is none.
	Stat(ctx context.Context, key string) (Object, error)

	// Get returns bytes [off, off+n) of the version that obj describes, or
	// [ErrChanged]. The range is not empty and lies within obj.Size. A body
	// that ends early fails with an error other than [io.EOF]. It may be a [*Reply].
	Get(ctx context.Context, obj Object, off, n int64) (io.ReadCloser, error)

	// List returns a page of what is directly in dir, "" being the top. The
	// token is "" or the Next of the page before. Any directory but the
	// top may fail with [io/fs.ErrNotExist].
	List(ctx context.Context, dir, token string) (Page, error)

	// Put creates key from body, or fails with [io/fs.ErrExist]. Cancelling
	// ctx aborts it: no part of an object ever becomes visible.
	Put(ctx context.Context, key string, body *io.SectionReader) (Object, error)

	// Delete removes key. A key that does not exist is no error.
	Delete(ctx context.Context, key string) error
}

var (
	// ErrChanged means that the version asked for is no longer at the origin.
	ErrChanged = errors.New("file changed at the origin")
	// ErrBadRange means that the origin answered with other bytes than those
	// asked for. A request for the whole object may still work.
	ErrBadRange = errors.New("origin sent the wrong range")
	// ErrUnreachable means that no connection could be made. It is retried
	// only briefly.
	ErrUnreachable = errors.New("origin unreachable")
	// ErrRejected means that the request failed in a way that repeating it
	// will not mend, such as an untrusted certificate.
	ErrRejected = errors.New("request rejected")
)

// Object describes one version of an object. Fields that the store does not
// know are zero.
type Object struct {
	Key     string
	Size    int64
	ModTime time.Time
	// ChangeTime is a file system's ctime. Unlike ModTime it cannot be set back, but a chown moves it too.
	ChangeTime time.Time
	// ETag is in the form of the HTTP header, quotes included.
	ETag string
	// OpaqueETag is set where the ETag may look like an MD5 but is none.
	OpaqueETag bool
	VersionID  string
	// ContentType and ContentEncoding describe the bytes as they are stored.
	ContentType     string
	ContentEncoding string
	// Header can change, as ModTime and the two above can, while the bytes stay.
	Header Header
	// Volatile is set if the store cannot tell this version from the next, so
	// that the bytes of two calls of Get may not belong together.
	Volatile bool
}

// Versioned reports whether o has anything beside its size to tell it from
// another version.
func (o Object) Versioned() bool {
	return !o.Volatile && (o.ETag != "" || o.VersionID != "" || !o.ModTime.IsZero())
}

// SameVersion reports whether o and p agree in size, in their change times and in the best other mark of a
// version that both have. A weak ETag may outlast a change, so it can only differ.
func (o Object) SameVersion(p Object) bool {
	switch {
	case o.Size != p.Size:
		return false
	case !o.ChangeTime.IsZero() && !p.ChangeTime.IsZero() && !o.ChangeTime.Equal(p.ChangeTime):
		return false
	case o.ETag != "" && p.ETag != "" && (o.ETag != p.ETag || !strings.HasPrefix(o.ETag, "W/")):
		return o.ETag == p.ETag
	case o.VersionID != "" && p.VersionID != "":
		return o.VersionID == p.VersionID
	}
	return o.ModTime.IsZero() || p.ModTime.IsZero() || o.ModTime.Equal(p.ModTime)
}

// Page is part of a listing, in no particular order. It may be short, or
// empty, without being the last.
type Page struct {
	Objects []Object
	// Dirs holds the whole paths of subdirectories, with no trailing slash.
	Dirs []string
	// Omitted has what the store holds there but no key can name, for the log.
	Omitted []string
	// Next continues the listing; it is empty on the last page.
	Next string
}

// Opener is implemented by a [Store] that can describe an object and send some of
// it in one request, which saves a cold read a round trip. A wrapper that embeds
// an Opener and replaces its Stat or Get must replace its Open too.
type Opener interface {
	// Open is Stat and Get in one. If it fails with anything but
	// [io/fs.ErrNotExist], the cache calls those instead, so a reply that is
	// in any way odd is best answered with [errors.ErrUnsupported].
	Open(ctx context.Context, key string, want Want) (Opening, error)
}

// Want is what an [Opener] is asked for.
type Want struct {
	// Length bytes from Offset are wanted, as far as the object has them. A
	// negative Offset stands for the last Length bytes.
	Offset, Length int64
}

// An Opening is the current version of an object, and some of its bytes.
type Opening struct {
	Object Object
	// Body has bytes [Start, End): those that were wanted, or all. It may be nil.
	// If it ends early, it fails with an error other than [io.EOF].
	Body       io.ReadCloser
	Start, End int64
}

// A Reply is a body of [Store.Get] that also says what the origin sent. From it the cache
// learns an object's headers, and that the origin ignores ranges.
type Reply struct {
	// ReadCloser has the bytes that were asked for.
	io.ReadCloser
	// Sent may have more than those. The cache reads and closes either its Body or ReadCloser.
	Sent Opening
}

// Multipart is implemented by a [Store] that can take an object in parts. The
// cache then uploads a file while it is still being written.
type Multipart interface {
	// BeginUpload starts an upload of key, and returns its id. If it fails with
	// [errors.ErrUnsupported], the file is sent whole, by Put.
	BeginUpload(ctx context.Context, key string) (id string, err error)
	// PutPart sends part number, counted from 1, in place of any sent before.
	// All parts but the last have at least 5 MiB, and there are at most 10,000.
	// The offset that body.Outer gives is the part's own in the object.
	PutPart(ctx context.Context, key, id string, number int, body *io.SectionReader) (Part, error)
	// CompleteUpload creates key from parts, or fails with [io/fs.ErrExist]. If
	// the store does not know the upload, it fails with [io/fs.ErrNotExist].
	CompleteUpload(ctx context.Context, key, id string, parts []Part) (Object, error)
	// AbortUpload drops an upload, or with an empty id every upload of key. One
	// that does not exist is no error.
	AbortUpload(ctx context.Context, key, id string) error
}

// SerialMultipart is implemented by a [Multipart] store that takes one part of a file at a time.
// The cache then has the others wait, and does not count that against their time-outs.
type SerialMultipart interface {
	Multipart
	PartsTakeTurns()
}

// UploadLister is implemented by a [Multipart] store that can show the uploads which others have left unfinished.
type UploadLister interface {
	Multipart
	// Uploads returns some or all of those whose keys lie below dir.
	Uploads(ctx context.Context, dir string) ([]Upload, error)
}

// An Upload is one in parts that has been begun, and neither completed nor aborted.
type Upload struct{ Key, ID string }

// Part is the store's receipt for one part of an upload.
type Part struct {
	Number         int
	ETag, Checksum string
}

// Replacer is implemented by a [Store] on which a damaged object can be repaired.
type Replacer interface {
	// Replace puts body in place of the version old, or fails with [ErrChanged].
	Replace(ctx context.Context, old Object, body *io.SectionReader) (Object, error)
}

// VersionDeleter is implemented by a [Store] that can delete on a condition. On
// any other, the cache looks and then deletes, and a file that is replaced
// between the two is lost.
type VersionDeleter interface {
	// DeleteVersion removes the version that obj describes, or fails with
	// [ErrChanged] if the key has another. A key that does not exist is no error.
	// If it cannot state the condition, it fails with [errors.ErrUnsupported].
	DeleteVersion(ctx context.Context, obj Object) error
}

// DirMaker is implemented by a [Store] that can have an empty directory.
type DirMaker interface {
	// MakeDir makes dir and its parents. One that exists is no error.
	MakeDir(ctx context.Context, dir string) error
}

// Signer is implemented by a [Store] to which clients can be redirected.
type Signer interface {
	// URL returns an address from which anyone can GET key for at least ttl. It makes no request.
	URL(ctx context.Context, key string, ttl time.Duration) (string, error)
}
