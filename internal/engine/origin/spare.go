package origin

import (
	"context"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"fmt"
	"path"
	"regexp"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/remote"
)

// maxDigests is how many of a fallback's files have their MD5 remembered.
const maxDigests = 1024

var (
	md5Name = regexp.MustCompile(`^([[:xdigit:]]{32})(?:$|[.+])`)
	md5ETag = regexp.MustCompile(`^"?([[:xdigit:]]{32})"?$`)

	// ErrOtherFile means that the fallback has another file under the name.
	ErrOtherFile = errors.New("it is another file")
	errUnproven  = errors.New("nothing shows that its copy is the same file: the two have no ETag in common, " +
		"the name and the ETag are no MD5, and this block has never been cached")
)

// MD5InETag returns the digest that the ETag of obj looks like, in hex, or "".
func MD5InETag(obj remote.Object) string {
	if m := md5ETag.FindStringSubmatch(obj.ETag); m != nil && !obj.OpaqueETag {
		return strings.ToLower(m[1])
	}
	return ""
}

// ClaimedMD5 returns the digest that obj claims, in hex, or "". The name goes
// first: an ETag is taken from whatever was uploaded, rotten or not.
func ClaimedMD5(obj remote.Object) string {
	if m := md5Name.FindStringSubmatch(path.Base(obj.Key)); m != nil {
		return strings.ToLower(m[1])
	}
	return MD5InETag(obj)
}

// A Spare is the fallback's copy of a file.
type Spare struct {
	*File
	// Doubt is nil if it is known to be the same file, and else says why it is not.
	Doubt error
}

// Spare returns nil if the origin has no fallback.
func (f *File) Spare(ctx context.Context) (*Spare, error) {
	fallback := f.Origin.fallback.Load()
	if fallback == nil {
		return nil, nil
	}
	return f.copyAt(ctx, fallback)
}

func (f *File) copyAt(ctx context.Context, fallback *Origin) (*Spare, error) {
	ours := f.version()
	theirs, err := fallback.Stat(ctx, ours.Key, f.Counters)
	if err != nil {
		return nil, err
	}
	if theirs.Size != ours.Size {
		return nil, fmt.Errorf("its copy has %d bytes, not %d, so %w", theirs.Size, ours.Size, ErrOtherFile)
	}
	s := &Spare{File: &File{Origin: fallback, Counters: f.Counters, uncached: theirs}}
	want := ClaimedMD5(ours)
	switch {
	case theirs.ETag == ours.ETag && namesBytes(ours), want != "" && MD5InETag(theirs) == want:
	case want == "":
		s.Doubt = errUnproven
	default:
		got, err := s.digest(ctx)
		if err != nil {
			s.Doubt = fmt.Errorf("its copy cannot be read whole, to compare the MD5: %w", err)
		} else if got != want {
			s.Doubt = fmt.Errorf("its copy has the MD5 %s, not %s, so %w", got, want, ErrOtherFile)
		}
	}
	return s, nil
}

// namesBytes reports whether a file with obj's ETag at another server has the same bytes.
// Web servers make theirs of the size and the time alone.
func namesBytes(obj remote.Object) bool {
	first, second, _ := strings.Cut(strings.Trim(obj.ETag, `"`), "-")
	size := strconv.FormatInt(obj.Size, 16)
	ofSizeAndTime := first == size || (second == size && len(first) <= len("ffffffff")) // Apache's, and nginx's
	return obj.ETag != "" && !strings.HasPrefix(obj.ETag, "W/") && !ofSizeAndTime
}

// digest returns the MD5 of all of s. Files are read one at a time, so that the transfers of one share the work.
func (s *Spare) digest(ctx context.Context) (string, error) {
	o := s.Origin
	if sum, ok := o.digests.Get(s.uncached); ok {
		return sum, nil
	}
	select {
	case o.digesting <- struct{}{}:
		defer func() { <-o.digesting }()
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
	if sum, ok := o.digests.Get(s.uncached); ok {
		return sum, nil
	}
	hash := md5.New()
	if err := o.Stream(ctx, hash, s.uncached, s.Counters); err != nil {
		return "", err
	}
	sum := hex.EncodeToString(hash.Sum(nil))
	o.digests.Add(s.uncached, sum)
	return sum, nil
}
