package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
)

func catCommand() *cobra.Command {
	var flags cacheFlags
	var offset, length int64
	cmd := &cobra.Command{
		Use:   "cat ORIGIN/KEY...",
		Short: "Write files to standard output, through the cache",
		Long: `Write files to standard output, through the cache.

With neither --config nor --dir, the cache is a temporary one. A directory
that a daemon is using cannot be shared: give another --dir.`,
		Example: `  tiercache cat --origin lake=s3://bucket lake/logs/0/_0.cfs > _0.cfs
  tiercache cat --origin lake=/mnt/archive --offset 4096 --length 512 lake/index`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, paths []string) (err error) {
			if offset < 0 || length < 0 {
				return usageError{errors.New("a negative offset or length")}
			}
			c, closeCache, err := flags.openBriefly()
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, closeCache()) }()
			// Left alone, a closed pipe would end the process before it had cleaned up.
			signal.Ignore(syscall.SIGPIPE)
			var limit *int64
			if cmd.Flags().Changed("length") {
				limit = &length
			}
			for _, path := range paths {
				if err := cat(cmd.Context(), c, cmd.OutOrStdout(), path, offset, limit); errors.Is(err, syscall.EPIPE) {
					return nil
				} else if err != nil {
					if inner, ok := errors.AsType[*fs.PathError](err); ok {
						err = inner.Err
					}
					return fmt.Errorf("%s: %w", path, err)
				}
			}
			return nil
		},
	}
	flags.register(cmd)
	flags.registerRevalidate(cmd)
	cmd.Flags().Int64Var(&offset, "offset", 0, "the first byte to write")
	cmd.Flags().Int64Var(&length, "length", 0, "how many bytes to write (default: to the end)")
	return cmd
}

func cat(ctx context.Context, c *tiercache.Cache, w io.Writer, path string, offset int64, length *int64) error {
	at, err := (*engine.Engine)(c).Locate(path)
	if err != nil {
		return err
	}
	defer at.Done()
	first := tiercache.Extent{Offset: offset, Length: math.MaxInt64}
	if length != nil {
		first.Length = *length
	}
	f, err := (*tiercache.Shard)(at.Shard).OpenAt(ctx, at.Name, tiercache.Query, first)
	if err != nil {
		return err
	}
	defer f.Close()
	if length == nil {
		length = new(max(f.Size()-offset, 0))
	}
	_, err = f.WriteRange(ctx, w, offset, *length)
	return err
}
