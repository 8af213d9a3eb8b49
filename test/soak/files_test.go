package soak_test

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strings"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

const (
	mib                   = 1 << 20
	files, size, capacity = 80, 4 * mib, 32 * mib
	// Every eighth file has a new version each period, in seconds. It follows from the clock, so any process can tell it.
	period = 4
	// oldest is how long ago a version that is opened may have been current: revalidate, and a little for the clock.
	oldest = 1100 * time.Millisecond
)

func changes(name string) bool { return strings.HasPrefix(name, "changing") }

func versionAt(name string, t time.Time) int64 {
	if changes(name) {
		return t.Unix() / period * period
	}
	return 1e9
}

func content(name string, version int64) source.File {
	f, _ := source.Parse(source.Key(fmt.Sprint(name, "@", version), size))
	return f
}

// faultyOrigin fails, breaks off and stalls some of its requests.
func faultyOrigin(w http.ResponseWriter, r *http.Request) {
	switch luck := rand.IntN(200); {
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.WriteHeader(http.StatusMethodNotAllowed)
		return
	case luck < 10:
		w.WriteHeader(http.StatusServiceUnavailable)
		return
	case luck < 20:
		w = kit.After(w, rand.IntN(300_000), kit.BreakOff)
	case luck == 20:
		time.Sleep(time.Second)
	}
	name := strings.TrimPrefix(r.URL.Path, "/")
	version := versionAt(name, time.Now())
	w.Header().Set("ETag", content(name, version).ETag())
	w.Header().Set("Content-Type", "application/octet-stream")
	http.ServeContent(w, r, "", time.Unix(version-period, 0), io.NewSectionReader(content(name, version), 0, size))
}

// A way opens a file through one front.
type way func(name string) (f io.ReaderAt, done func(), err error)

var errWrong = errors.New("wrong or old bytes")

// visit makes some reads of one file: forward, backward, by a stride, or at random. All must be
// of one version. That must be recent, and they may fail only if it may have gone.
func visit(random *rand.Rand, open way) (bytes, version int64, err error) {
	i := random.IntN(1 + random.IntN(files))
	name := fmt.Sprint("steady", i)
	if i%8 == 7 {
		name = fmt.Sprint("changing", i)
	}
	earliest := versionAt(name, time.Now().Add(-oldest))
	defer func() {
		if versionAt(name, time.Now()) != earliest && !errors.Is(err, errWrong) {
			err = nil
		}
	}()
	f, done, err := open(name)
	if err != nil {
		return 0, 0, err
	}
	defer done()
	p := make([]byte, 16+random.IntN(1<<(8+random.IntN(13))))
	n := int64(len(p))
	off, step := random.Int64N(size-n), []int64{n, -n, n + 300_000, 0}[random.IntN(4)]
	for left := 8; left > 0 && off >= 0 && off+n <= size; left-- {
		if _, err := f.ReadAt(p, off); err != nil {
			return bytes, version, fmt.Errorf("%s: %w", name, err)
		} else if version == 0 {
			version = versionOf(name, earliest, p[:16], off)
		}
		if !matches(name, version, p, off) {
			return bytes, version, fmt.Errorf("%w: %d of %s at %d", errWrong, n, name, off)
		}
		bytes, off = bytes+n, off+step
		if step == 0 {
			off = random.Int64N(size - n)
		}
	}
	return bytes, version, nil
}

// versionOf returns the version from earliest on that has p at off, or 0.
func versionOf(name string, earliest int64, p []byte, off int64) int64 {
	for version := earliest; version <= versionAt(name, time.Now()); version += period {
		if matches(name, version, p, off) {
			return version
		}
	}
	return 0
}

func matches(name string, version int64, p []byte, off int64) bool {
	right := true
	content(name, version).Check(p, off, func(int64) { right = false })
	return right
}
