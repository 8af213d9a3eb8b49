package httpstore

import (
	"context"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

const maxListing = 256 << 20

// A resource is one element of a WebDAV multistatus reply. Its properties come
// in groups, one for each status, so any of them may repeat or be empty.
type resource struct {
	Href       string     `xml:"href"`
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
	case http.StatusOK, http.StatusBadRequest, http.StatusMethodNotAllowed, http.StatusNotImplemented:
		return nil, httpx.StatusError(http.StatusMethodNotAllowed, "listing needs a server that speaks WebDAV")
	default:
		return nil, httpx.StatusError(resp.StatusCode, "")
	}
	var reply struct {
		Resources []resource `xml:"response"`
	}
	if err := xml.NewDecoder(io.LimitReader(resp.Body, maxListing)).Decode(&reply); err != nil {
		return nil, fmt.Errorf("read the listing: %w", err)
	}
	return reply.Resources, nil
}

// List implements [remote.Store]. WebDAV has no pages, so there is only one.
func (s *Store) List(ctx context.Context, dir, _ string) (remote.Page, error) {
	resources, err := s.propfind(ctx, strings.TrimPrefix(dir+"/", "/"), "1")
	if dir == "" && errors.Is(err, fs.ErrNotExist) {
		return remote.Page{}, nil
	}
	if len(resources) == 1 && len(resources[0].Collection) == 0 {
		return remote.Page{}, fs.ErrNotExist // it is a file
	}
	var page remote.Page
	for _, r := range resources {
		u, err := url.Parse(strings.TrimSpace(r.Href))
		if err != nil {
			continue
		}
		p := path.Join("/", u.Path)
		if p == "/" || path.Dir(p) != path.Join("/", s.base.Path, dir) {
			continue // the directory itself
		}
		obj := remote.Object{Key: path.Join(dir, path.Base(p)), ETag: strings.Join(r.ETag, "")}
		if len(r.Collection) > 0 {
			page.Dirs = append(page.Dirs, obj.Key)
			continue
		}
		obj.Size, _ = strconv.ParseInt(strings.Join(r.Length, ""), 10, 64)
		obj.ModTime, _ = http.ParseTime(strings.Join(r.Modified, ""))
		page.Objects = append(page.Objects, obj)
	}
	return page, err
}

func (s *Store) isCollection(ctx context.Context, key string) bool {
	resources, _ := s.propfind(ctx, key, "0")
	return len(resources) > 0 && len(resources[0].Collection) > 0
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
