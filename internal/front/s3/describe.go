package s3

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/front/web"
	"github.com/tiercache/tiercache/internal/httpx"
	"github.com/tiercache/tiercache/remote"
)

// epoch is the time of a file that has none. Some clients fail without.
var epoch = time.Unix(0, 0).UTC()

// isMarker reports whether obj stands for an empty directory of an origin that is not S3.
func isMarker(obj remote.Object) bool { return strings.HasSuffix(obj.Key, "/") }

// foreignETag returns the tag of a file whose origin is not S3, or "" if nothing marks its version.
// It has the form of an upload in one part: clients take a tag with no hyphen for the
// MD5, and what follows a hyphen for the number of parts.
func foreignETag(obj remote.Object) string {
	var marks string
	switch tag := strings.Trim(strings.TrimSpace(obj.ETag), `"`); {
	case isMarker(obj):
		return `"d41d8cd98f00b204e9800998ecf8427e"` // the MD5 of no bytes
	case httpx.StrongETag(tag):
		marks = fmt.Sprint(tag, " ", obj.Size, " ", obj.ChangeTime.UnixNano())
	case !obj.ModTime.IsZero() && !obj.Volatile:
		marks = fmt.Sprint(tag, " ", obj.Size, " ", obj.ChangeTime.UnixNano(), " ", obj.ModTime.UnixNano())
	default:
		return ""
	}
	sum := sha256.Sum256([]byte(marks))
	return fmt.Sprintf(`"%x-1"`, sum[:16])
}

// ETag implements [web.Protocol].
func (*Server) ETag(shard *engine.Shard, obj remote.Object) string {
	if s3StoreOf(shard) == nil {
		return foreignETag(obj)
	}
	return web.ETag(obj)
}

// Describe implements [web.Protocol].
func (s *Server) Describe(h http.Header, shard *engine.Shard, obj remote.Object) {
	web.Describe(h, obj)
	h.Del("ETag")
	if tag := s.ETag(shard, obj); tag != "" {
		h.Set("ETag", tag)
	}
	if h["Last-Modified"] == nil {
		h.Set("Last-Modified", epoch.Format(http.TimeFormat))
	}
	if obj.VersionID != "" && s3StoreOf(shard) != nil {
		h.Set("X-Amz-Version-Id", obj.VersionID)
	}
	lowerMetadata(h)
}

// ShowsAge implements [web.Protocol]. A reply that is current looks as S3's does.
func (*Server) ShowsAge(seconds int64) bool { return seconds > 0 }

// lowerMetadata spells the names of user metadata as S3 does. Some clients hand them on as they come.
func lowerMetadata(h http.Header) {
	for name, values := range h {
		if strings.HasPrefix(name, "X-Amz-Meta-") {
			h[strings.ToLower(name)] = values
			delete(h, name)
		}
	}
}
