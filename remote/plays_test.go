package remote_test

import (
	"bytes"
	"fmt"
	"io"
	"maps"
	"net/http"
	"strings"
	"time"

	kit "github.com/tiercache/tiercache/internal/testkit"
)

// How quirks are played.

func when(applies func(*http.Request) bool, play kit.Fault) kit.Fault {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		if applies(r) {
			play(w, r, serve)
		} else {
			serve(w, r)
		}
	}
}

func on(method string, play kit.Fault) kit.Fault {
	return when(func(r *http.Request) bool { return r.Method == method }, play)
}

func header(name, value string, play kit.Fault) kit.Fault {
	return when(func(r *http.Request) bool { return r.Header.Get(name) == value }, play)
}

func both(first, second kit.Fault) kit.Fault {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		first(w, r, func(w http.ResponseWriter, r *http.Request) { second(w, r, serve) })
	}
}

// adding sets fields, which are names and values by turns.
func adding(fields ...string) kit.Fault {
	return func(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
		for i := 0; i < len(fields); i += 2 {
			w.Header().Set(fields[i], fields[i+1])
		}
		serve(w, r)
	}
}

func reply(status int, body string, fields ...string) kit.Fault {
	return both(adding(fields...), func(w http.ResponseWriter, _ *http.Request, _ http.HandlerFunc) {
		w.WriteHeader(status)
		_, _ = io.WriteString(w, body)
	})
}

func s3Error(status int, code string, fields ...string) kit.Fault {
	return reply(status, "<Error><Code>"+code+"</Code><Message>no</Message></Error>", fields...)
}

func s3Listing(content string) kit.Fault {
	return reply(200, "<ListBucketResult><Name>b</Name>"+content+"</ListBucketResult>")
}

func davListing(responses ...string) kit.Fault {
	self := "<response><href>/b/d/</href><propstat><prop><resourcetype><collection/></resourcetype></prop></propstat></response>"
	return reply(207, `<multistatus xmlns="DAV:">`+self+strings.Join(responses, "")+"</multistatus>")
}

func davFile(href string) string {
	return "<response><href>" + href + "</href><propstat><prop><getcontentlength>1</getcontentlength></prop></propstat></response>"
}

// marks serves the file with these marks alone, and heeds no condition.
func marks(etag, modified string) kit.Fault {
	return func(w http.ResponseWriter, r *http.Request, _ http.HandlerFunc) {
		w.Header()["Etag"], w.Header()["Last-Modified"] = []string{etag}, []string{modified}
		maps.DeleteFunc(w.Header(), func(_ string, values []string) bool { return values[0] == "" })
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(file))
	}
}

func transcode(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
	if r.Header.Get("Accept-Encoding") != "gzip" {
		reply(200, strings.Repeat("unpacked", 1000), "ETag", `W/"1"`)(w, r, serve)
	} else {
		adding("Content-Encoding", "gzip", "Content-Length", fmt.Sprint(len(file)))(w, r, serve)
	}
}

// skewed is a store whose clock is an hour ahead.
func skewed(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
	now := time.Now().Add(time.Hour)
	w.Header().Set("Date", now.UTC().Format(http.TimeFormat))
	signed, _ := time.Parse("20060102T150405Z", r.Header.Get("X-Amz-Date"))
	when(func(*http.Request) bool { return now.Sub(signed).Abs() > 15*time.Minute }, s3Error(403, "RequestTimeTooSkewed"))(w, r, serve)
}

func virtualHost(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
	switch {
	case r.Host != "files.test":
		w.WriteHeader(http.StatusMisdirectedRequest)
	case r.URL.Path == "/old/f":
		http.Redirect(w, r, "http://files.test/b/f", http.StatusFound)
	default:
		serve(w, r)
	}
}

// onlyTo is a transport that goes to one server, and refuses any other.
type onlyTo string

func (o onlyTo) RoundTrip(r *http.Request) (*http.Response, error) {
	if "http://"+r.URL.Host != string(o) {
		return nil, fmt.Errorf("a request for %s", r.URL.Host)
	}
	return http.DefaultTransport.RoundTrip(r)
}
