package main

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

// tree walks and stats every file twice, and then reads the first of them.
func tree(t *trial) ([]float64, error) {
	const reads = 200
	walk := func() error {
		files := 0
		err := filepath.WalkDir(t.Mount, func(_ string, e fs.DirEntry, err error) error {
			if err != nil || e.IsDir() {
				return err
			}
			info, err := e.Info()
			if err == nil && info.Size() == t.size {
				files++
			}
			return err
		})
		if err == nil && files != len(t.names) {
			err = fmt.Errorf("the walk found %d files of %d", files, len(t.names))
		}
		return err
	}
	cold, coldErr := timed(walk)
	time.Sleep(2 * time.Second) // past what the kernel keeps by itself
	before := t.requests.Load()
	again, againErr := timed(walk)
	requests := t.requests.Load() - before
	read, readErr := timed(func() error { return each(reads, 1, t.readMounted) })
	return []float64{cold, again, float64(requests), read}, errors.Join(coldErr, againErr, readErr)
}

// walk is tree with default settings, under which a second walk lists again.
func walk(t *trial) ([]float64, error) {
	all, err := tree(t)
	return []float64{all[0], all[3]}, err
}

func (t *trial) readMounted(file int) error {
	f, err := os.Open(filepath.Join(t.Mount, t.names[file]))
	if err != nil {
		return err
	}
	defer f.Close()
	return t.check(f, file, 0, t.size)
}

// serveListing answers S3's request for one, in a single page. The files are under b/.
func (t *trial) serveListing(w http.ResponseWriter, r *http.Request) {
	time.Sleep(t.origin.Latency)
	prefix := r.URL.Query().Get("prefix")
	var dirs []string
	fmt.Fprintf(w, xml.Header+`<ListBucketResult xmlns="http://s3.amazonaws.com/doc/2006-03-01/"><Prefix>%s</Prefix><IsTruncated>false</IsTruncated>`, prefix)
	for _, name := range t.names {
		rest, within := strings.CutPrefix("b/"+name, prefix)
		if dir, _, deeper := strings.Cut(rest, "/"); within && deeper && r.URL.Query().Get("delimiter") != "" {
			dirs = append(dirs, dir)
		} else if within {
			f, _ := source.Parse(name)
			fmt.Fprintf(w, "<Contents><Key>b/%s</Key><Size>%d</Size><ETag>%s</ETag><LastModified>%s</LastModified></Contents>",
				name, t.size, f.ETag(), source.Modified.Format(time.RFC3339))
		}
	}
	for _, dir := range slices.Compact(dirs) {
		fmt.Fprintf(w, "<CommonPrefixes><Prefix>%s%s/</Prefix></CommonPrefixes>", prefix, dir)
	}
	fmt.Fprint(w, "</ListBucketResult>")
}
