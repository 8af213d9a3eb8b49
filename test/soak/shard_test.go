package soak_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/tiercache/tiercache"
	kit "github.com/tiercache/tiercache/internal/testkit"
	"github.com/tiercache/tiercache/internal/tool/replay/source"
)

// The daemons take one shard from each other. Each commit has a serial number, one above that of the commit that
// it follows, and adds a file. So if an acknowledged commit were lost, its number would be acknowledged twice.
const (
	liveFiles = 8
	// committed and followed are the lines with which a daemon reports a serial number.
	committed, followed = "committed %d\n", "followed %d\n"
)

// faultyBucket refuses some requests, and loses the reply to some that have taken effect.
func faultyBucket(w http.ResponseWriter, r *http.Request, serve http.HandlerFunc) {
	switch luck := rand.IntN(100); {
	case luck < 2:
		w.WriteHeader(http.StatusServiceUnavailable)
	case luck < 4:
		serve(httptest.NewRecorder(), r)
		kit.BreakOff()
	default:
		serve(w, r)
	}
}

// segment returns the bytes of a file of the shard, which follow from its name.
func segment(name string) []byte {
	f, _ := source.Parse(name)
	data, _ := io.ReadAll(io.NewSectionReader(f, 0, f.Size))
	return data
}

func serialOf(c tiercache.Commit) int {
	serial, _ := strconv.Atoi(string(c.Metadata))
	return serial
}

// takeTurns is the shard's primary and then its replica, over and over, until ctx ends.
func takeTurns(ctx context.Context, shard *tiercache.Shard, random *rand.Rand) error {
	for {
		err := lead(ctx, shard, random)
		if err == nil || errors.Is(err, tiercache.ErrCommitConflict) || errors.Is(err, tiercache.ErrWriteBlocked) || errors.Is(err, syscall.ENOSPC) {
			err = follow(ctx, shard, time.Duration(500+random.IntN(3000))*time.Millisecond)
		}
		if ctx.Err() != nil && !errors.Is(err, errWrong) {
			return nil
		} else if err != nil {
			return fmt.Errorf("shard: %w", err)
		}
	}
}

func lead(ctx context.Context, shard *tiercache.Shard, random *rand.Rand) (err error) {
	p, err := shard.Acquire(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, p.Close()) }()
	serial := serialOf(p.Base())
	for range 1 + random.IntN(20) {
		serial++
		if err := addSegment(ctx, p, source.Key(fmt.Sprintf("%09d", serial), 1+random.Int64N(mib))); err != nil {
			return err
		}
		if _, err := p.Commit(ctx, tiercache.WithMetadata([]byte(strconv.Itoa(serial)))); err != nil {
			return err
		}
		fmt.Printf(committed, serial)
	}
	return nil
}

// addSegment writes a file under a temporary name, as engines do, and drops the oldest.
func addSegment(ctx context.Context, p *tiercache.Primary, name string) error {
	w, err := p.Create(ctx, "new")
	if err != nil {
		return err
	}
	defer func() { _ = w.Abort() }()
	if _, err := w.Write(segment(name)); err != nil {
		return err
	} else if err := w.Close(); err != nil {
		return err
	}
	if names := p.List(); len(names) > liveFiles {
		err = p.Remove(ctx, slices.Min(names))
	}
	return errors.Join(err, p.Rename(ctx, "new", name))
}

// follow checks each commit that it comes by in that time.
func follow(ctx context.Context, shard *tiercache.Shard, length time.Duration) (err error) {
	r, err := shard.Follow(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	turn, cancel := context.WithTimeout(ctx, length)
	defer cancel()
	for {
		s, err := r.Next(turn)
		if err != nil && turn.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
		if err := errors.Join(checkSnapshot(ctx, s), s.Close()); err != nil {
			return err
		}
		fmt.Printf(followed, serialOf(s.Commit))
	}
}

func checkSnapshot(ctx context.Context, s *tiercache.Snapshot) error {
	if serial := serialOf(s.Commit); len(s.Commit.Files) != min(serial, liveFiles) {
		return fmt.Errorf("%w: commit %d has the files %s", errWrong, serial, s.Commit.Files)
	}
	for _, name := range s.Commit.Files {
		f, err := s.Open(ctx, name)
		if err != nil {
			return err
		}
		data, err := io.ReadAll(f)
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		} else if !bytes.Equal(data, segment(name)) {
			return fmt.Errorf("%w: %s", errWrong, name)
		}
	}
	return nil
}
