package httpstore

import (
	"cmp"
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

const maxListing = 256 << 20

// A resource is one element of a WebDAV multistatus reply. Its properties come
// in groups, one for each status, so any of them may repeat or be empty.
type resource struct {
	Href       string     `xml:"href"`
	Status     string     `xml:"status"` // only if it has no properties
	Collection []struct{} `xml:"propstat>prop>resourcetype>collection"`
	Length     []string   `xml:"propstat>prop>getcontentlength"`
	Modified   []string   `xml:"propstat>prop>getlastmodified"`
	ETag       []string   `xml:"propstat>prop>getetag"`
}

func (s *Store) propfind(ctx context.Context, p, depth string) ([]resource, error) {
	resp, err := s.do(ctx, "PROPFIND", p, http.Header{"Depth": {depth}}, nil)
	if err != nil {
		return nil, err
	}
	defer discard(resp)
	switch resp.StatusCode {
	case http.StatusMultiStatus:
		s.dav.spoken.Store(true)
	case http.StatusOK, http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		return nil, &remote.Refusal{Status: resp.StatusCode, Kind: errors.ErrUnsupported, Detail: "listing needs a server that speaks WebDAV"}
	default:
		return nil, httpx.Refused(resp)
	}
	var reply struct {
		XMLName   xml.Name   `xml:"multistatus"`
		Resources []resource `xml:"response"`
	}
	if err := xml.NewDecoder(io.LimitReader(resp.Body, maxListing)).Decode(&reply); err != nil {
		return nil, fmt.Errorf("read the listing: %s", err.Error()) // an EOF here is no end
	}
	return reply.Resources, nil
}

// List implements [remote.Store]. WebDAV has no pages, so there is only one.
func (s *Store) List(ctx context.Context, dir, _ string) (remote.Page, error) {
	resources, err := s.propfind(ctx, strings.TrimPrefix(dir+"/", "/"), "1")
	if dir == "" && errors.Is(err, fs.ErrNotExist) {
		return remote.Page{}, nil
	}
	var page remote.Page
	for _, r := range resources {
		key, err := s.place(dir, r)
		switch {
		case err != nil:
			return remote.Page{}, fmt.Errorf("%w: the listing has %.200q, %w", remote.ErrRejected, r.Href, err)
		case key == dir && len(resources) == 1 && len(r.Collection) == 0:
			return remote.Page{}, fs.ErrNotExist // it is a file
		case key == dir || r.Status != "":
		case remote.CheckKey(key) != nil:
			page.Omitted = append(page.Omitted, key)
		case len(r.Collection) > 0:
			page.Dirs = append(page.Dirs, key)
		default:
			obj := remote.Object{Key: key, ETag: strings.Join(r.ETag, "")}
			obj.ModTime, _ = http.ParseTime(strings.Join(r.Modified, ""))
			if obj.Size, err = strconv.ParseInt(strings.TrimSpace(strings.Join(r.Length, "")), 10, 64); err != nil || obj.Size < 0 {
				if obj, err = s.Stat(ctx, key); errors.Is(err, fs.ErrNotExist) {
					continue
				} else if err != nil {
					return remote.Page{}, err
				}
			}
			page.Objects = append(page.Objects, obj)
		}
	}
	return page, err
}

// place returns the key of r, which is dir or lies directly in it.
func (s *Store) place(dir string, r resource) (string, error) {
	// A server says 507 for a listing that it has cut short. A 404 is a file that went meanwhile.
	if r.Status != "" && !strings.Contains(r.Status, " 404") {
		return "", fmt.Errorf("with the status %.100q", r.Status)
	}
	within := path.Join("/", s.base.Path, dir)
	href := strings.TrimSpace(r.Href)
	u, err := url.Parse(href)
	if err != nil || href == "" || u.Opaque != "" || strings.ContainsAny(href, "?#") {
		return "", errors.New("which is no path")
	}
	p := path.Join("/", u.Path)
	if u.Host == "" && !strings.HasPrefix(u.Path, "/") {
		p = path.Join(within, u.Path)
	}
	switch within {
	case p:
		return dir, nil
	case path.Dir(p):
		return path.Join(dir, path.Base(p)), nil
	}
	return "", fmt.Errorf("which is not in %q; a proxy in between must leave paths as they are", within)
}

func (s *Store) isCollection(ctx context.Context, key string) bool {
	resources, _ := s.propfind(ctx, key, "0")
	return len(resources) > 0 && len(resources[0].Collection) > 0
}

const maxKnownFiles = 16384

// davKnowledge spares [Store.checkIsFile] most of its requests.
type davKnowledge struct {
	// spoken is set once the server has answered in WebDAV, and refused once it has declined to.
	spoken, refused atomic.Bool
	files           *lru.Cache[remote.Object, struct{}]
}

// checkIsFile fails for a directory. Some servers answer a GET of one with a page, as if that were a file.
func (s *Store) checkIsFile(ctx context.Context, obj remote.Object) error {
	kind, _, _ := strings.Cut(obj.ContentType, ";")
	mayBePage := kind == "" || kind == "text/html" || strings.HasSuffix(kind, "directory") || (obj.ETag == "" && obj.ModTime.IsZero())
	marks := remote.Object{Key: obj.Key, Size: obj.Size, ETag: obj.ETag, ModTime: obj.ModTime}
	if !mayBePage || (s.dav.refused.Load() && !s.dav.spoken.Load()) || s.dav.files.Contains(marks) {
		return nil
	}
	resources, err := s.propfind(ctx, obj.Key, "0")
	isItself := func(r resource) bool {
		key, _ := s.place(obj.Key, r)
		return key == obj.Key && len(r.Collection) > 0
	}
	switch status := remote.RefusalIn(err).Status; {
	case errors.Is(err, errDirectory) || slices.ContainsFunc(resources, isItself):
		return errDirectory
	case err == nil:
		s.dav.files.Add(marks, struct{}{})
	case s.dav.spoken.Load() && (status == 0 || remote.RefusalIn(err).Kind == nil):
		return err
	case ctx.Err() != nil:
		return context.Cause(ctx)
	default:
		s.dav.refused.Store(true)
	}
	return nil
}

// MakeDir implements [remote.DirMaker]. A server without WebDAV has no directories, and needs none.
func (s *Store) MakeDir(ctx context.Context, dir string) error {
	if err := cmp.Or(remote.CheckKey(dir), context.Cause(ctx)); err != nil {
		return err
	} else if err := s.makeCollections(ctx, dir); err != nil {
		return err
	}
	_, err := s.List(ctx, dir, "")
	if errors.Is(err, fs.ErrNotExist) && s.dav.spoken.Load() {
		return fmt.Errorf("%w: the server has not made the collection", remote.ErrRejected)
	} else if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}

// makeCollections creates dir and its parents. A refusal shows in the PUT that follows.
func (s *Store) makeCollections(ctx context.Context, dir string) error {
	if dir == "." {
		return nil
	}
	if err := s.makeCollections(ctx, path.Dir(dir)); err != nil {
		return err
	}
	_, err := s.exchange(ctx, "MKCOL", dir+"/", nil, nil)
	return err
}
