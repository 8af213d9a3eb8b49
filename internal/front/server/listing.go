package server

import (
	"bufio"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"io"
	"io/fs"
	"iter"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/web"
)

// Listing is the reply for a directory.
type Listing struct {
	Entries []Entry `json:"entries"`
}

// An Entry is a file or a directory. In an object store one name can be both.
type Entry struct {
	Name    string    `json:"name"`
	Dir     bool      `json:"dir"`
	Size    int64     `json:"size"`
	ModTime time.Time `json:"mod_time,omitzero"`
	ETag    string    `json:"etag,omitempty"`
}

func entriesOf(l *catalog.Listing) iter.Seq[Entry] {
	return func(yield func(Entry) bool) {
		for e := range l.All() {
			if v := e.Version; !e.IsDir() && !yield(Entry{e.Name, false, v.Size, v.ModTime, v.ETag}) {
				return
			}
			if e.Dir && !yield(Entry{Name: e.Name, Dir: true}) {
				return
			}
		}
	}
}

// serveListing answers for the directory at path, which is origin/prefix.
func (s *Server) serveListing(w http.ResponseWriter, r *http.Request, path string) {
	claim := web.ClaimOf(r, path, front.Target{})
	if !s.enter(w, r, claim) {
		return
	}
	defer s.node.Leave(claim)
	listing, err := s.list(r, path)
	if err != nil {
		s.fail(w, r, err)
		return
	}
	s.serveEntries(w, r, path, entriesOf(listing))
}

// origins yields each as a directory.
func (s *Server) origins(yield func(Entry) bool) {
	for _, name := range slices.Sorted(maps.Keys(s.engine.Config().Origins)) {
		if s.node.Shows(name) && !yield(Entry{Name: name, Dir: true}) {
			return
		}
	}
}

func wantsPage(r *http.Request) bool { return strings.Contains(r.Header.Get("Accept"), "text/html") }

// lacksSlash reports whether path, which is no file, is a directory. Only a browser is worth a listing to find that out.
func (s *Server) lacksSlash(r *http.Request, path string, set *front.Settings) bool {
	if !strings.Contains(path, "/") {
		_, isOrigin := s.engine.Config().Origins[path]
		return isOrigin
	} else if !set.Listing || !wantsPage(r) {
		return false
	}
	_, err := s.list(r, path+"/")
	return err == nil
}

// addSlash redirects by a relative path, since an embedder may serve these routes below a prefix.
func addSlash(w http.ResponseWriter, r *http.Request) {
	clear(w.Header())
	w.Header().Set("Location", "./"+url.PathEscape(r.URL.Path[strings.LastIndexByte(r.URL.Path, '/')+1:])+"/")
	w.WriteHeader(http.StatusFound)
}

func (s *Server) serveEntries(w http.ResponseWriter, r *http.Request, path string, entries iter.Seq[Entry]) {
	h, write := w.Header(), writeEntries
	h.Set("Content-Type", "application/json")
	if wantsPage(r) {
		h.Set("Content-Type", "text/html; charset=utf-8")
		write = func(w io.Writer, entries iter.Seq[Entry]) error { return writePage(w, path, entries) }
	}
	h.Set("Content-Security-Policy", "default-src 'none'; sandbox allow-downloads")
	h.Set("Cache-Control", "no-cache")
	h.Set("Vary", "Accept")
	// Writing it twice gives the length without holding a large reply in memory.
	var length counter
	if err := write(&length, entries); err != nil {
		s.fail(w, r, err)
		return
	}
	h.Set("Content-Length", strconv.FormatInt(int64(length), 10))
	if r.Method != http.MethodHead {
		out := bufio.NewWriterSize(w, 64<<10)
		_ = errors.Join(write(out, entries), out.Flush()) // the client has gone
	}
}

func (s *Server) list(r *http.Request, path string) (*catalog.Listing, error) {
	tree, dir, err := s.node.Directory(path)
	if err != nil {
		return nil, err
	}
	list := tree.List
	if _, fresh := web.Directive(r, "no-cache"); fresh {
		list = tree.Refresh
	}
	listing, err := list(r.Context(), dir)
	if dir == "" && errors.Is(err, fs.ErrNotExist) {
		return new(catalog.Listing), nil
	} else if err != nil {
		return nil, &fs.PathError{Op: "list", Path: path, Err: err}
	}
	return listing, nil
}

type counter int64

func (c *counter) Write(p []byte) (int, error) {
	*c += counter(len(p))
	return len(p), nil
}

// writeEntries writes a [Listing], an entry to a line.
func writeEntries(w io.Writer, entries iter.Seq[Entry]) error {
	_, err := io.WriteString(w, `{"entries": [`)
	before := "\n"
	for e := range entries {
		var line []byte
		if line, err = json.Marshal(e); err == nil {
			_, err = fmt.Fprintf(w, "%s%s", before, line)
		}
		before = ",\n"
		if err != nil {
			return err
		}
	}
	if err == nil {
		_, err = io.WriteString(w, "\n]}\n")
	}
	return err
}

func writePage(w io.Writer, path string, entries iter.Seq[Entry]) error {
	_, err := fmt.Fprintf(w, "<!doctype html>\n<meta charset=utf-8>\n<title>%s</title>\n<h1>%[1]s</h1>\n<table>\n", html.EscapeString(cmp.Or(path, "Origins")))
	if path != "" && err == nil {
		_, err = io.WriteString(w, "<tr><td><a href=\"../\">../</a>\n")
	}
	for e := range entries {
		slash, details := "/", ""
		if !e.Dir {
			slash, details = "", fmt.Sprint("<td align=right>", e.Size)
		}
		if !e.ModTime.IsZero() {
			details += "<td>" + e.ModTime.UTC().Format(time.DateTime)
		}
		// Without the dot, a name with a colon would be a URL of its own.
		if _, err = fmt.Fprintf(w, "<tr><td><a href=\"./%s%s\">%s%[2]s</a>%[4]s\n", html.EscapeString(url.PathEscape(e.Name)), slash, html.EscapeString(e.Name), details); err != nil {
			return err
		}
	}
	if err == nil {
		_, err = io.WriteString(w, "</table>\n")
	}
	return err
}
