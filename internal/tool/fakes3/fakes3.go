// Package fakes3 runs an S3 server in memory, on loopback, for demonstrations.
package fakes3

import (
	"bytes"
	"io"
	"log"
	"net"
	"net/http"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"github.com/tiercache/tiercache/policies"
)

const bucket = "demo"

// A Server has one bucket, and takes any credentials.
type Server struct {
	backend *s3mem.Backend
	http    *http.Server
	url     string
}

// Start starts a server that answers each request after latency.
func Start(latency time.Duration) (*Server, error) {
	s := &Server{backend: s3mem.New()}
	if err := s.backend.CreateBucket(bucket); err != nil {
		return nil, err
	}
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	s3 := gofakes3.New(s.backend).Server()
	s.url = "http://" + ln.Addr().String()
	s.http = &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		time.Sleep(latency)
		s3.ServeHTTP(w, r)
	})}
	s.http.ErrorLog = log.New(io.Discard, "", 0) // it complains of every request that is cancelled
	go func() { _ = s.http.Serve(ln) }()
	return s, nil
}

// Origin returns the configuration of an origin on the server's bucket.
func (s *Server) Origin() policies.Origin {
	return policies.Origin{URL: "s3://" + bucket, Endpoint: s.url, Region: "us-east-1", AccessKey: "demo", SecretKey: "demo"}
}

// Put stores an object directly.
func (s *Server) Put(key string, data []byte) error {
	meta := map[string]string{"Last-Modified": time.Now().UTC().Format(http.TimeFormat)}
	_, err := s.backend.PutObject(bucket, key, meta, bytes.NewReader(data), int64(len(data)), nil)
	return err
}

// Close stops the server.
func (s *Server) Close() error { return s.http.Close() }
