package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tiercache/tiercache"
	"github.com/tiercache/tiercache/internal/engine"
	"github.com/tiercache/tiercache/internal/tool/client"
	"github.com/tiercache/tiercache/internal/tool/export"
)

func shardCommand() *cobra.Command {
	cmd := group("shard", "List, export and restore the commits of a shard", "  tiercache shard commits --origin lake=s3://bucket lake/logs/0")
	cmd.AddCommand(commitsCommand(), exportCommand(), restoreCommand())
	return cmd
}

// onShard has cmd run on the shard that its first argument names. With writes set, an origin
// that only a flag gives is writable. The cache is a temporary one unless --dir is given, since a daemon may have the configured one.
func onShard(cmd *cobra.Command, writes bool, run func(shard *tiercache.Shard, args []string) error) *cobra.Command {
	flags := cacheFlags{writes: writes, apart: true}
	flags.register(cmd)
	cmd.RunE = func(_ *cobra.Command, args []string) (err error) {
		c, closeCache, err := flags.openBriefly()
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, closeCache()) }()
		origin, prefix, _ := strings.Cut(args[0], "/")
		shard, err := c.Shard(origin, prefix)
		if err != nil {
			return err
		}
		return run(shard, args[1:])
	}
	return cmd
}

func commitsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "commits ORIGIN/PREFIX",
		Short:   "List the commits that the origin retains, oldest first",
		Example: "  tiercache shard commits --origin lake=s3://bucket lake/logs/0",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := cmd.Flags().Bool("json", false, "print a line of JSON for each, with its files and metadata")
	return onShard(cmd, false, func(shard *tiercache.Shard, _ []string) error {
		commits, err := shard.Commits(cmd.Context())
		if err != nil {
			return err
		} else if commits == nil {
			return fmt.Errorf("%w: %s has no commits", fs.ErrNotExist, path.Join(shard.Origin(), shard.Prefix()))
		}
		return client.PrintCommits(cmd.OutOrStdout(), commits, *asJSON)
	})
}

func exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export ORIGIN/PREFIX DIR",
		Short: "Copy the files of a commit into a new directory, under their names",
		Long: `Copy the files of a commit into a directory, under their names. It must be empty
or not exist. An export that fails leaves no files in it.`,
		Example: "  tiercache shard export --origin lake=s3://bucket --generation 41 lake/logs/0 ./index",
		Args:    cobra.ExactArgs(2),
	}
	generation := cmd.Flags().Int64("generation", tiercache.Newest, "the commit's `NUMBER` (default: the newest)")
	return onShard(cmd, true, func(shard *tiercache.Shard, args []string) error {
		snapshot, err := (*engine.Shard)(shard).Snapshot(cmd.Context(), *generation)
		if err != nil {
			return err
		}
		defer snapshot.Close()
		if err := export.Snapshot(cmd.Context(), (*engine.Shard)(shard), snapshot, args[0]); err != nil {
			return err
		}
		var size int64
		for _, f := range snapshot.Named() {
			size += f.Size
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "exported generation %d: %d files, %s\n", snapshot.Generation, len(snapshot.Named()), client.Size(size))
		return err
	})
}

func restoreCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "restore ORIGIN/PREFIX GENERATION",
		Short: "Make a new commit with the files and metadata of a retained one",
		Long: `Make a new commit with the files and metadata of a retained one. Nothing is copied,
and the commits in between stay until retention deletes them.

This acquires the shard: a primary that is running is fenced, and must be started again.`,
		Example: "  tiercache shard restore --origin lake=s3://bucket lake/logs/0 41",
		Args:    cobra.ExactArgs(2),
	}
	return onShard(cmd, true, func(shard *tiercache.Shard, args []string) error {
		generation, err := strconv.ParseInt(args[0], 10, 64)
		if err != nil || generation < 1 {
			return usageError{errors.New(`give one generation to restore, as "tiercache shard commits" lists them`)}
		}
		made, err := restore(cmd.Context(), shard, generation)
		if err == nil {
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "restored generation %d as generation %d\n", generation, made.Generation)
		}
		return err
	})
}

// restore opens the snapshot first, so that a wrong number fences nobody.
func restore(ctx context.Context, shard *tiercache.Shard, generation int64) (tiercache.Commit, error) {
	snapshot, err := shard.Snapshot(ctx, generation)
	if err != nil {
		return tiercache.Commit{}, err
	}
	defer snapshot.Close()
	p, err := shard.Acquire(ctx)
	if err != nil {
		return tiercache.Commit{}, err
	}
	defer p.Close()
	shard.CancelWarm()
	if err := p.Restore(ctx, snapshot); err != nil {
		return tiercache.Commit{}, err
	}
	return p.Commit(ctx, tiercache.WithMetadata(snapshot.Commit.Metadata))
}
