package sigv4

import (
	"crypto/md5"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"hash"
	"hash/crc32"
	"hash/crc64"
	"io"
	"net/http"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/zeebo/xxh3"

	"github.com/tiercache/tiercache/internal/s3x"
)

var nvme = crc64.MakeTable(0x9a6c9329ac4bc9b5)

// checksums has the fields that carry one, in base64.
var checksums = map[string]func() hash.Hash{
	"Content-Md5":              md5.New,
	"X-Amz-Checksum-Crc32":     func() hash.Hash { return crc32.NewIEEE() },
	"X-Amz-Checksum-Crc32c":    func() hash.Hash { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) },
	"X-Amz-Checksum-Crc64nvme": func() hash.Hash { return crc64.New(nvme) },
	"X-Amz-Checksum-Md5":       md5.New,
	"X-Amz-Checksum-Sha1":      sha1.New,
	"X-Amz-Checksum-Sha256":    sha256.New,
	"X-Amz-Checksum-Sha512":    sha512.New,
	"X-Amz-Checksum-Xxhash64":  func() hash.Hash { return xxhash.New() },
	"X-Amz-Checksum-Xxhash3":   func() hash.Hash { return xxh3.New() },
	"X-Amz-Checksum-Xxhash128": func() hash.Hash { return xxh3.New128() },
}

// IsOfNothing reports whether field is a checksum, and value that of no bytes.
func IsOfNothing(field, value string) bool {
	newHash := checksums[field]
	return newHash != nil && value == base64.StdEncoding.EncodeToString(newHash().Sum(nil))
}

// AddTrailer has req's body followed by the checksum that its x-amz-checksum-algorithm names, if it has one.
func AddTrailer(req *s3x.Request) error {
	algorithm := req.Header.Get("X-Amz-Checksum-Algorithm")
	if algorithm == "" {
		return nil
	}
	field := http.CanonicalHeaderKey("X-Amz-Checksum-" + algorithm)
	if checksums[field] == nil {
		return s3x.Errorf(http.StatusNotImplemented, "NotImplemented", "the checksum %s is not supported", strings.ToUpper(algorithm))
	}
	sum := checksums[field]()
	req.Header.Del("X-Amz-Checksum-Algorithm")
	req.Body, req.Trailer = io.TeeReader(req.Body, sum), field
	req.Checksum = func() string { return base64.StdEncoding.EncodeToString(sum.Sum(nil)) }
	return nil
}
