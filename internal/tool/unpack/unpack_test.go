package unpack_test

import (
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"

	"github.com/tiercache/tiercache/internal/input"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/unpack"
)

func TestAPackedFileReadsAsThePlainOne(t *testing.T) {
	const text = "one\ntwo\n"
	var gzipped bytes.Buffer
	w := gzip.NewWriter(&gzipped)
	_, err := io.WriteString(w, text)
	kit.Check(t, errors.Join(err, w.Close()))
	z, err := zstd.NewWriter(nil)
	kit.Check(t, err)
	read := func(file string) (lines string, _ error) {
		r, err := unpack.NewReader(strings.NewReader(file))
		if err == nil {
			err = input.EachLine(r, func(line string) error { lines += line + "\n"; return nil })
		}
		return lines, err
	}
	const bzipped = "\x42\x5a\x68\x39\x31\x41\x59\x26\x53\x59\xa7\x14\x2b\x77\x00\x00\x02\xc1\x80\x00\x10\x02\x01\x84\x80\x20\x00\x21\x80\x0c\x02\x38\xf5\x1b\x8b\xb9\x22\x9c\x28\x48\x53\x8a\x15\xbb\x80"
	for _, file := range []string{text, gzipped.String(), string(z.EncodeAll([]byte(text), nil)), bzipped} {
		if got, err := read(file); got != text || err != nil {
			t.Errorf("%q gave %q, %v", file, got, err)
		}
	}
	for file, says := range map[string]string{gzipped.String()[:gzipped.Len()-3]: "unexpected EOF", "PK\x03\x04": "save it as CSV", "\xfd7zXZ\x00": "xz"} {
		if _, err := read(file); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("%q gave the error %v", file, err)
		}
	}
}
