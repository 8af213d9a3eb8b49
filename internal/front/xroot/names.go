package xroot

import (
	"errors"
	"hash/fnv"
	"io/fs"
	"iter"
	"maps"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/tiercache/tiercache/internal/engine/catalog"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/issuer"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

// forwarded matches a path that is a URL, also after its slashes have been collapsed.
var forwarded = regexp.MustCompile(`(?s)^/*(x?roots?|https?):/+([^/]+)(.*)$`)

// resolve returns the origin/key that a request's path stands for. It is "" for the top.
func (s *Server) resolve(path string) (string, error) {
	path, _, _ = strings.Cut(path, "?")
	m := forwarded.FindStringSubmatch(path)
	if m != nil {
		path = m[3]
	}
	elements := slices.DeleteFunc(strings.Split(path, "/"), func(e string) bool { return e == "" || e == "." })
	if slices.Contains(elements, "..") {
		return "", xrootx.Errorf(xrootx.ArgInvalid, `a path may not have ".." in it`)
	}
	path = strings.Join(elements, "/")
	if m == nil {
		return path, nil
	}
	if site, err := url.Parse(m[1] + "://" + m[2]); err == nil {
		if resolved := s.within(site, "/"+path); resolved != "" {
			return resolved, nil
		}
	}
	return "", xrootx.Errorf(xrootx.NotAuthorized, "the URL is within no origin of this server")
}

// within returns the origin/key of a path at site, in the origin that is nearest to it, or "".
func (s *Server) within(site *url.URL, path string) (resolved string) {
	wanted, _ := xrootx.Place(site)
	origins, shortest := s.node.Engine.Origins(), len(path)+2
	for _, name := range slices.Sorted(maps.Keys(origins)) {
		u, err := url.Parse(origins[name].URL)
		if err != nil || (u.Scheme != site.Scheme && (!xrootx.IsScheme(u.Scheme) || !xrootx.IsScheme(site.Scheme))) {
			continue
		}
		address, dir := xrootx.Place(u)
		if key, ok := strings.CutPrefix(path+"/", strings.TrimSuffix(dir, "/")+"/"); ok && address == wanted && len(key) < shortest {
			resolved, shortest = strings.TrimRight(name+"/"+key, "/"), len(key)
		}
	}
	return resolved
}

// target returns the file at a request's path, for the caller to be done with.
func (s *Server) target(raw string) (path string, t front.Target, err error) {
	if path, err = s.resolve(raw); err != nil {
		return "", t, err
	} else if _, isOrigin := s.node.Engine.Origins()[path]; isOrigin || path == "" || s.node.IsTop(path) {
		return "", t, errIsDirectory
	}
	t, err = s.node.Locate(path)
	return path, t, err
}

// targetFor is target for a client that wants to do op.
func (r *request) targetFor(op issuer.Op, raw string) (path string, t front.Target, err error) {
	if path, err = r.resolve(raw); err == nil {
		err = r.permitted(op, path, raw)
	}
	if err != nil {
		return "", t, err
	}
	return r.target(raw)
}

func idOf(path string) int64 {
	h := fnv.New64a()
	_, _ = h.Write([]byte(path))
	return int64(h.Sum64() >> 1)
}

func fileInfo(path string, obj remote.Object) xrootx.Info {
	return xrootx.Info{ID: idOf(path), Size: obj.Size, Flags: xrootx.Readable, Modified: max(obj.ModTime.Unix(), 0), Changed: max(obj.ChangeTime.Unix(), 0)}
}

func entryInfo(path string, e catalog.Entry) xrootx.Info {
	if e.IsDir() {
		return xrootx.Info{ID: idOf(path), Flags: xrootx.Readable | xrootx.Directory | xrootx.Searchable}
	}
	return fileInfo(path, e.Version)
}

func (r *request) describe(raw string) (xrootx.Info, error) {
	path, t, err := r.targetFor(issuer.Find, raw)
	if err == errIsDirectory { //nolint:errorlint // target's own
		return entryInfo(raw, catalog.Entry{Dir: true}), nil
	} else if err != nil {
		return xrootx.Info{}, err
	}
	defer t.Done()
	tree, key := t.Tree()
	e, _, err := tree.Stat(r.ctx, key, catalog.StatOptions{Current: true})
	if err == nil && e.IsDir() {
		err = tree.Presumed(key)
	}
	if err != nil {
		return xrootx.Info{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	return entryInfo(path, e), nil
}

func (r *request) stat() (err error) {
	const space = 1
	var info xrootx.Info
	switch f := r.borrowed[xrootx.Handle(r.Params.Uint32(12))]; {
	case r.Params[0]&space != 0:
		err = xrootx.Errorf(xrootx.Unsupported, "a cache has no free space to tell of")
	case len(r.Data) > 0:
		info, err = r.describe(xrootx.Text(r.Data))
	case f == nil:
		err = errNotOpen
	default:
		info = f.info
		info.Size = f.Size()
	}
	if err != nil {
		return err
	}
	return r.reply(append(info.Append(nil), 0))
}

func (r *request) locate() error {
	if path := xrootx.Text(r.Data); !strings.HasPrefix(path, "*") {
		if _, err := r.describe(path); err != nil {
			return err
		}
	}
	return r.reply([]byte("Sw" + r.socket.LocalAddr().String() + "\x00"))
}

func (r *request) entries(path string) (iter.Seq[catalog.Entry], error) {
	if path == "" {
		var origins []catalog.Entry
		for _, name := range slices.Sorted(maps.Keys(r.node.Engine.Origins())) {
			if r.node.Shows(name) {
				origins = append(origins, catalog.Entry{Name: name, Dir: true})
			}
		}
		return slices.Values(origins), nil
	}
	tree, dir, err := r.node.Directory(path)
	if err != nil {
		return nil, err
	}
	l, err := tree.List(r.ctx, dir)
	if dir == "" && errors.Is(err, fs.ErrNotExist) {
		l = new(catalog.Listing)
	} else if err != nil {
		return nil, &fs.PathError{Op: "list", Path: path, Err: err}
	}
	return l.All(), nil
}

func (r *request) list() error {
	const frameSize = 64 << 10
	path, err := r.resolve(xrootx.Text(r.Data))
	if err == nil {
		err = r.permitted(issuer.Read, path+"/", xrootx.Text(r.Data))
	}
	if err != nil {
		return err
	}
	entries, err := r.entries(path)
	if err != nil {
		return err
	}
	var frame []byte
	withStat := r.Params[15]&xrootx.ListStat != 0
	if withStat {
		frame = []byte(xrootx.StatListing + "\n")
	}
	for e := range entries {
		if strings.ContainsAny(e.Name, "\n?") { // no reply, or no request, can have it
			continue
		} else if len(frame) >= frameSize {
			if err := r.part(frame, false); err != nil {
				return err
			}
			frame = frame[:0]
		}
		frame = append(append(frame, e.Name...), '\n')
		if withStat {
			frame = append(entryInfo(path+"/"+e.Name, e).Append(frame), '\n')
		}
	}
	if len(frame) > 0 {
		frame[len(frame)-1] = 0
	}
	return r.reply(frame)
}
