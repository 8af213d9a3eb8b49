package xroot

import (
	"cmp"
	"crypto/md5"
	"encoding/hex"
	"errors"
	"hash"
	"hash/adler32"
	"hash/crc32"
	"strconv"
	"strings"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/engine/fetch"
	"github.com/tiercache/tiercache/internal/front"
	"github.com/tiercache/tiercache/internal/front/issuer"
	"github.com/tiercache/tiercache/internal/xrootx"
	"github.com/tiercache/tiercache/remote"
)

const maxChecksums = 1 << 16

var hashes = map[string]func() hash.Hash{
	"adler32": func() hash.Hash { return adler32.New() },
	"crc32c":  func() hash.Hash { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) },
	"md5":     md5.New,
}

var settings = map[string]string{
	"bind_max": "0", "chksum": "0:adler32,1:crc32c,2:md5", "role": "server", "version": "v5.0.0",
	"readv_ior_max": strconv.Itoa(maxElement), "readv_iov_max": strconv.Itoa(maxElements),
}

func (r *request) query() error {
	const checksum, cancelChecksum, config = 3, 6, 7
	switch r.Params.Uint16(0) {
	case checksum:
		return r.checksum()
	case cancelChecksum:
		return r.reply(nil)
	case config:
		var reply []byte
		for key := range strings.FieldsSeq(xrootx.Text(r.Data)) {
			reply = append(append(reply, cmp.Or(settings[key], key)...), '\n') // one that is not known stands for itself
		}
		return r.reply(reply)
	}
	return xrootx.Errorf(xrootx.Unsupported, "only the checksum and config queries are supported")
}

// A digest names a checksum of one version of a file.
type digest struct {
	kind  string
	entry uint64
}

func (r *request) checksum() error {
	raw := xrootx.Text(r.Data)
	options := cgiOf(raw)
	kind := strings.ToLower(cmp.Or(options.Get("cks.type"), options.Get("cks.cktype"), "adler32"))
	if hashes[kind] == nil {
		return xrootx.Errorf(xrootx.Unsupported, "the checksums are adler32, crc32c and md5")
	}
	path, t, err := r.targetFor(issuer.Stat, raw)
	if err != nil {
		return err
	}
	defer t.Done()
	sum, err := r.sum(t, kind)
	if errors.Is(err, remote.ErrChanged) {
		sum, err = r.sum(t, kind)
	}
	if err != nil {
		return r.orDirectory(path, err)
	}
	return r.reply([]byte(kind + " " + sum + "\x00"))
}

func (r *request) sum(t front.Target, kind string) (string, error) {
	f, err := t.Shard.Open(r.ctx, t.Name, engine.OpenOptions{Intent: fetch.Merge})
	if err != nil {
		return "", err
	}
	defer f.Close()
	name := digest{kind, f.Handle().Entry().ID()}
	sum, known := r.checksums.Get(name)
	if !known {
		h := hashes[kind]()
		if _, err := f.WriteRange(r.ctx, h, 0, f.Size()); err != nil {
			return "", err
		}
		sum = hex.EncodeToString(h.Sum(nil))
		r.checksums.Add(name, sum)
	}
	return sum, nil
}
