package server

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"io"
	"io/fs"
	"iter"
	"net/http"
	"net/url"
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
	h, write := w.Header(), writeEntries
	h.Set("Content-Type", "application/json")
	if strings.Contains(r.Header.Get("Accept"), "text/html") {
		h.Set("Content-Type", "text/html; charset=utf-8")
		write = func(w io.Writer, entries iter.Seq[Entry]) error { return writePage(w, path, entries) }
	}
	h.Set("Content-Security-Policy", "default-src 'none'; sandbox")
	h.Set("Cache-Control", "no-cache")
	h.Set("Vary", "Accept")
	// Writing it twice gives the length without holding a large reply in memory.
	var length counter
	if err := write(&length, entriesOf(listing)); err != nil {
		s.fail(w, r, err)
		return
	}
	h.Set("Content-Length", strconv.FormatInt(int64(length), 10))
	if r.Method != http.MethodHead {
		out := bufio.NewWriterSize(w, 64<<10)
		_ = errors.Join(write(out, entriesOf(listing)), out.Flush()) // the client has gone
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
	_, err := fmt.Fprintf(w, "<!doctype html>\n<meta charset=utf-8>\n<title>%s</title>\n<h1>%[1]s</h1>\n<table>\n", html.EscapeString(path))
	if strings.Count(path, "/") > 1 && err == nil {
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
