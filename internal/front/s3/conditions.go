package s3

import (
	"net/http"
	"strings"

	"github.com/tiercache/tiercache/internal/s3x"
)

var errPrecondition = s3x.Errorf(http.StatusPreconditionFailed, "PreconditionFailed", "At least one of the pre-conditions you specified did not hold")

// judge applies a request's conditions to the object that has those headers. A tag outranks a time.
func judge(request, object http.Header) (modified bool, err error) {
	changed, _ := http.ParseTime(object.Get("Last-Modified"))
	holds := func(tagField, timeField string) (same, asked bool) {
		if tags := request.Get(tagField); tags != "" {
			return matches(tags, object.Get("ETag")), true
		}
		since, err := http.ParseTime(request.Get(timeField))
		return !changed.After(since), err == nil
	}
	if same, asked := holds("If-Match", "If-Unmodified-Since"); asked && !same {
		failed := "If-Match"
		if request.Get(failed) == "" {
			failed = "If-Unmodified-Since"
		}
		return false, withDetails(errPrecondition, nil, leaf("Condition", failed))
	}
	same, asked := holds("If-None-Match", "If-Modified-Since")
	return !asked || !same, nil
}

func matches(tags, etag string) bool {
	for tag := range strings.SplitSeq(tags, ",") {
		tag = strings.TrimSpace(tag)
		if tag == "*" || (etag != "" && strings.Trim(tag, `"`) == strings.Trim(etag, `"`)) {
			return true
		}
	}
	return false
}

// rangeApplies reports whether a request's If-Range, if it has one, names the object.
func rangeApplies(request, object http.Header) bool {
	named := request.Get("If-Range")
	return named == "" || named == object.Get("Last-Modified") || (named != "*" && matches(named, object.Get("ETag")))
}
