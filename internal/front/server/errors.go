package server

import (
	"errors"
	"io/fs"
	"net/http"
	"os"

	"github.com/tiercache/tiercache"
)

func (s *Server) fail(w http.ResponseWriter, r *http.Request, err error) {
	status := statusFor(err)
	if status == http.StatusConflict && r.Header.Get("If-None-Match") == "*" {
		status = http.StatusPreconditionFailed
	}
	if status >= 500 && r.Context().Err() == nil {
		s.Logger.Warn("request failed", "method", r.Method, "path", r.URL.Path, "status", status, "error", err)
	}
	clear(w.Header())
	http.Error(w, err.Error(), status)
}

func statusFor(err error) int {
	switch {
	case errors.Is(err, fs.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, fs.ErrNotExist):
		return http.StatusNotFound
	case errors.Is(err, fs.ErrExist), errors.Is(err, tiercache.ErrCommitConflict):
		return http.StatusConflict
	case errors.Is(err, fs.ErrPermission):
		return http.StatusForbidden
	case errors.Is(err, tiercache.ErrWriteBlocked):
		return http.StatusInsufficientStorage
	case errors.Is(err, fs.ErrClosed), errors.Is(err, tiercache.ErrReadBlocked):
		return http.StatusServiceUnavailable
	case errors.Is(err, errors.ErrUnsupported):
		return http.StatusNotImplemented
	case errors.Is(err, os.ErrDeadlineExceeded):
		return http.StatusGatewayTimeout
	}
	return http.StatusBadGateway
}
