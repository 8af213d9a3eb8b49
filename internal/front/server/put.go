package server

import (
	"crypto/md5"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"strings"

	"github.com/tiercache/tiercache/internal/front"
)

func putFile(w http.ResponseWriter, r *http.Request, t front.Target) error {
	if r.Header.Get("Content-Range") != "" {
		return fmt.Errorf("%w: a PUT takes a whole file, not a range", fs.ErrInvalid)
	}
	// An S3 client's body would be stored as it stands, under a name that is then taken.
	if r.Header.Get("X-Amz-Copy-Source") != "" || strings.Contains(r.Header.Get("Content-Encoding"), "aws-chunked") ||
		strings.HasPrefix(r.Header.Get("X-Amz-Content-Sha256"), "STREAMING-") {
		return fmt.Errorf("%w: a PUT takes the file's bytes, and neither a copy nor aws-chunked", fs.ErrInvalid)
	}
	if r.Header.Get("If-Match") != "" {
		http.Error(w, "a PUT only creates, so If-Match cannot hold", http.StatusPreconditionFailed)
		return nil
	}
	file, err := t.Create(r.Context())
	if err != nil {
		return err
	}
	defer file.Abort()
	var body io.Reader = requestBody{r.Body}
	want, digest := r.Header.Get("Content-MD5"), md5.New()
	if want != "" {
		body = io.TeeReader(body, digest)
	}
	if _, err := io.CopyBuffer(io.NewOffsetWriter(file, 0), body, make([]byte, 256<<10)); err != nil {
		return err
	}
	if want != "" && want != base64.StdEncoding.EncodeToString(digest.Sum(nil)) {
		return fmt.Errorf("%w: the body does not match its Content-MD5", fs.ErrInvalid)
	}
	if err := file.Close(r.Context()); err != nil {
		return err
	}
	w.WriteHeader(http.StatusCreated)
	return nil
}

func deleteFile(w http.ResponseWriter, r *http.Request, t front.Target) error {
	// Remove takes no condition, and ignoring one would lose data.
	if r.Header.Get("If-Match") != "" || r.Header.Get("If-Unmodified-Since") != "" {
		return fmt.Errorf("%w: a DELETE cannot be conditional", errors.ErrUnsupported)
	}
	if err := t.Remove(r.Context()); err != nil {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// requestBody blames the client for a body that cannot be read.
type requestBody struct{ r io.Reader }

func (b requestBody) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // a Reader's EOF is bare
		err = fmt.Errorf("%w: the request's body broke off: %s", fs.ErrInvalid, err.Error())
	}
	return n, err
}
