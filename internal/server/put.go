package server

import (
	"fmt"
	"io"
	"io/fs"
	"net/http"

	"github.com/tiercache/tiercache"
)

func putFile(w http.ResponseWriter, r *http.Request, shard *tiercache.Shard, name string) error {
	if r.Header.Get("Content-Range") != "" {
		return fmt.Errorf("%w: a PUT takes a whole file, not a range", fs.ErrInvalid)
	}
	file, err := shard.Create(r.Context(), name)
	if err != nil {
		return err
	}
	defer func() { _ = file.Abort() }()
	if _, err := io.CopyBuffer(file, requestBody{r.Body}, make([]byte, 256<<10)); err != nil {
		return err
	}
	if err := file.CloseContext(r.Context()); err != nil {
		return err
	}
	w.WriteHeader(http.StatusCreated)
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
