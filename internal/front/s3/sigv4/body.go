package sigv4

import (
	"bufio"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"hash"
	"io"
	"net/http"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/s3x"
)

// A Body is the data of a request, out of any chunks. Its last byte is withheld until every signature
// and checksum has passed, so a server to which it is streamed never has all of a bad one.
type Body struct {
	// Length is that of the data.
	Length int64
	// Trailer is the field, if any, whose checksum follows the data.
	Trailer string

	data   io.Reader
	chunks *chunks // may be nil
	left   int64
	sums   map[string]*checksum
	err    error
}

type checksum struct {
	hash.Hash
	want string
}

const payloadField = "X-Amz-Content-Sha256"

func bad(code, format string, args ...any) error {
	return s3x.Errorf(http.StatusBadRequest, code, format, args...)
}

// NewBody returns that of r. s is r's verified signature, or nil if signatures are not checked.
// Unless ofBody is set, the x-amz-checksum fields are of something else, and are left alone.
func NewBody(r *http.Request, s *Signature, ofBody bool) (*Body, error) {
	b := &Body{Length: r.ContentLength, data: r.Body, sums: map[string]*checksum{}}
	for field, newHash := range checksums {
		if want := r.Header.Get(field); want != "" && (ofBody || field == "Content-Md5") {
			b.sums[field] = &checksum{newHash(), want}
			if sum, err := base64.StdEncoding.DecodeString(want); err != nil || len(sum) != b.sums[field].Size() {
				return nil, bad("InvalidDigest", "%s is no checksum of its kind", field)
			}
		}
	}
	switch payload := r.Header.Get(payloadField); payload {
	case "", s3x.Unsigned:
	case s3x.UnsignedChunks, "STREAMING-" + algorithm + "-PAYLOAD", "STREAMING-" + algorithm + "-PAYLOAD-TRAILER":
		if err := b.unchunk(r, s, payload); err != nil {
			return nil, err
		}
	default:
		sum, err := hex.DecodeString(payload)
		if err != nil || len(sum) != sha256.Size {
			return nil, bad("InvalidArgument", "x-amz-content-sha256 is neither a hash nor a form that is supported")
		}
		b.sums[payloadField] = &checksum{sha256.New(), base64.StdEncoding.EncodeToString(sum)}
	}
	b.left = b.Length
	if b.Length < 0 {
		return nil, s3x.Errorf(http.StatusLengthRequired, "MissingContentLength", "the request does not give its body's length")
	} else if b.Length == 0 {
		b.err = b.finish()
		if b.err != io.EOF { //nolint:errorlint // a Reader's EOF is bare
			return nil, b.err
		}
	}
	return b, nil
}

func (b *Body) unchunk(r *http.Request, s *Signature, payload string) error {
	b.Length = -1
	if n, err := strconv.ParseUint(r.Header.Get("X-Amz-Decoded-Content-Length"), 10, 62); err == nil {
		b.Length = int64(n)
	}
	b.chunks = &chunks{in: bufio.NewReaderSize(r.Body, maxLine), hasTrailer: strings.HasSuffix(payload, "-TRAILER")}
	b.data = b.chunks
	if s != nil && payload != s3x.UnsignedChunks {
		b.chunks.signer, b.chunks.previous, b.chunks.sum = s, s.hex, sha256.New()
	}
	// Java may announce a trailer, and send a header instead.
	if field := http.CanonicalHeaderKey(r.Header.Get("X-Amz-Trailer")); field != "" && b.sums[field] == nil {
		if checksums[field] == nil || !strings.HasPrefix(field, "X-Amz-") {
			return s3x.Errorf(http.StatusNotImplemented, "NotImplemented", "the trailer %s is not supported", field)
		}
		b.Trailer, b.sums[field] = field, &checksum{Hash: checksums[field]()}
	}
	return nil
}

// Checksum returns that of the Trailer, as of the data so far.
func (b *Body) Checksum() string {
	return base64.StdEncoding.EncodeToString(b.sums[b.Trailer].Sum(nil))
}

// Read implements [io.Reader]. Any error but [io.EOF] is an [*s3x.Error].
func (b *Body) Read(p []byte) (n int, err error) {
	if b.err != nil {
		return 0, b.err
	}
	n, err = b.data.Read(p[:min(int64(len(p)), b.left)])
	for _, sum := range b.sums {
		sum.Write(p[:n])
	}
	b.left -= int64(n)
	if b.left == 0 && (err == nil || errors.Is(err, io.EOF)) {
		b.err = b.finish()
		if b.err == io.EOF { //nolint:errorlint // a Reader's EOF is bare
			return n, nil
		}
	} else if err != nil {
		b.err = incomplete(err)
	}
	if b.err != nil {
		return 0, b.err
	}
	return n, nil
}

func incomplete(err error) error {
	if _, known := errors.AsType[*s3x.Error](err); known {
		return err
	}
	return bad("IncompleteBody", "the body is shorter than its length: %v", err)
}

// finish comes after the last byte. It returns [io.EOF] if all is well.
func (b *Body) finish() error {
	if b.chunks != nil {
		if n, err := b.chunks.Read(make([]byte, 1)); n > 0 {
			return bad("IncompleteBody", "the chunks are longer than x-amz-decoded-content-length")
		} else if !errors.Is(err, io.EOF) {
			return incomplete(err)
		}
		if b.Trailer != "" {
			b.sums[b.Trailer].want = b.chunks.trailer.Get(b.Trailer)
		}
	}
	for field, sum := range b.sums {
		if base64.StdEncoding.EncodeToString(sum.Sum(nil)) == sum.want {
			continue
		} else if field == payloadField {
			return bad("XAmzContentSHA256Mismatch", "the body does not match its x-amz-content-sha256")
		}
		return bad("BadDigest", "the body does not match its %s", field)
	}
	return io.EOF
}
