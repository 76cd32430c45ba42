package store

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mazzaroth-go/mazzaroth"
)

// What can be wrong with a store, besides [mazzaroth.ErrCorrupt].
var (
	ErrInUse = errors.New("is in use by a running node")
	ErrLost  = errors.New("has lost its latest writes")
	// ErrFailed is a fault of the system, such as a disk that is full or cannot be read.
	ErrFailed = errors.New("failed")
)

const memTableBytes = 16 << 20

// Options say how to open a store.
type Options struct {
	// ReadOnly changes no file. What is written stays in memory.
	ReadOnly bool
	// AcceptLoss goes on from an earlier state, where Open would give [ErrLost].
	AcceptLoss bool
	// CacheBytes is the size of the block cache. Default 128 MiB.
	CacheBytes int64
	// OnFault is told of damage, a full disk, or any other fault that will not pass.
	// Pebble would retry some for ever and cannot return from others, so calls to the
	// store may never return from then on: end the process. Every write that returned
	// nil is safe. It is required, and may be called many times, on any goroutine.
	OnFault func(error)
}

// Open opens the store in dir, or makes it, and locks it. It first reads the store
// without changing it, since Pebble takes a missing file for one that was never there,
// and deletes what it then has no use for.
func Open(dir string, options Options) (*Store, error) {
	used, err := holdsData(dir)
	if err != nil {
		return nil, err
	}
	var writes uint64
	if used || options.ReadOnly {
		s, err := open(dir, options, true)
		if err != nil {
			return nil, err
		}
		if writes, err = s.audit(); err == nil && options.ReadOnly {
			return s, nil
		}
		if err := errors.Join(err, s.Close()); err != nil {
			return nil, err
		}
	}
	s, err := open(dir, options, false)
	if err != nil {
		return nil, err
	}
	if err := s.tally.start(writes); err != nil {
		return nil, errors.Join(s.explain(err), s.Close())
	}
	return s, nil
}

// holdsData reports whether dir has ever been written to. If so, it must have the
// marker that names its manifest.
func holdsData(dir string) (bool, error) {
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, failed(dir, err)
	}
	last := func(pattern string) (name string) {
		for _, entry := range entries {
			if ok, _ := filepath.Match(pattern, entry.Name()); ok {
				name = entry.Name()
			}
		}
		return name
	}
	switch manifest := last("MANIFEST-*"); {
	case last("*.sst")+last("*.log")+last(tallyFile) == "":
		return false, nil
	case manifest == "":
		return true, fmt.Errorf("%w: %s has lost its MANIFEST file", mazzaroth.ErrCorrupt, dir)
	case last("marker.manifest.*") == "":
		return true, fmt.Errorf("%w: %s has lost its marker.manifest file, which may come back as an empty file named marker.manifest.000001.%s",
			mazzaroth.ErrCorrupt, dir, manifest)
	}
	return true, nil
}

func open(dir string, options Options, readOnly bool) (*Store, error) {
	s := &Store{
		options: options, readOnly: readOnly, tally: &tally{dir: dir},
		generationBytes: memTableBytes * 3 / 4, idle: make(chan *pebble.Iterator, 8),
	}
	s.files = &files{FS: vfs.OnDiskFull(vfs.Default, func() { s.fail(syscall.ENOSPC) })}
	var err error
	if s.db, err = pebble.Open(dir, s.pebbleOptions()); err == nil {
		return s, nil
	}
	_, fromSystem := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, syscall.EAGAIN):
		return nil, fmt.Errorf("%s %w", dir, ErrInUse)
	case !fromSystem || errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w: %s: %w", mazzaroth.ErrCorrupt, dir, err)
	}
	return nil, failed(dir, err)
}

func failed(dir string, cause error) error {
	return fmt.Errorf("the store %s %w: %w", dir, ErrFailed, cause)
}

func (s *Store) pebbleOptions() *pebble.Options {
	options := &pebble.Options{
		FormatMajorVersion: pebble.FormatTableFormatV6,
		FS:                 s.files,
		ReadOnly:           s.readOnly,
		CacheSize:          s.options.CacheBytes,
		MemTableSize:       memTableBytes,
		Logger:             logger{s},
		EventListener: &pebble.EventListener{
			DataCorruption: func(pebble.DataCorruptionInfo) {}, // It comes as an error too.
			BackgroundError: func(err error) {
				if !errors.Is(err, pebble.ErrCancelledCompaction) {
					s.fail(err)
				}
			},
		},
	}
	if options.CacheSize == 0 {
		options.CacheSize = 128 << 20
	}
	options.Levels[0].FilterPolicy = bloom.FilterPolicy(10) // Lower levels inherit it.
	// Hashes and signatures do not compress.
	options.ApplyCompressionSettings(func() pebble.DBCompressionSettings { return pebble.DBCompressionNone })
	options.EnsureDefaults()
	return options
}

// explain words an error of Pebble's, and tells OnFault of it.
func (s *Store) explain(err error) error {
	if err == nil {
		return nil
	}
	if info := pebble.ExtractDataCorruptionInfo(err); info != nil {
		err = fmt.Errorf("%w: %s: %w", mazzaroth.ErrCorrupt, info.Path, info.Details)
	} else if pebble.IsCorruptionError(err) {
		err = fmt.Errorf("%w: %s: %w", mazzaroth.ErrCorrupt, s.tally.dir, err)
	} else {
		err = failed(s.tally.dir, err)
	}
	s.options.OnFault(err)
	return err
}

// fail reports a fault that Pebble cannot go on from, and never returns.
func (s *Store) fail(err error) {
	_ = s.explain(err)
	select {}
}

// VerifyTables checks every byte of Pebble's tables, with the indexes and filters that
// a scan does not read. The store must be read-only, so that they stay in place.
func (s *Store) VerifyTables(ctx context.Context) error {
	levels, err := s.db.SSTables()
	if err != nil {
		return s.explain(err)
	}
	options := s.pebbleOptions().MakeReaderOptions()
	for _, level := range levels {
		for _, table := range level {
			if ctx.Err() != nil {
				return context.Cause(ctx)
			}
			path := filepath.Join(s.tally.dir, table.BackingSSTNum.String()+".sst")
			if err := verifyTable(ctx, path, options); err != nil {
				return fmt.Errorf("%w: %s: %w", mazzaroth.ErrCorrupt, path, err)
			}
		}
	}
	return nil
}

func verifyTable(ctx context.Context, path string, options sstable.ReaderOptions) error {
	file, err := vfs.Default.Open(path)
	if err != nil {
		return err
	}
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	reader, err := sstable.NewReader(ctx, readable, options)
	if err != nil {
		return errors.Join(err, readable.Close())
	}
	return errors.Join(reader.ValidateBlockChecksums(), reader.Close())
}

// A logger sends Pebble's messages to slog.
type logger struct{ store *Store }

func (logger) Infof(format string, args ...any)    { slog.Debug(fmt.Sprintf(format, args...)) }
func (logger) Errorf(format string, args ...any)   { slog.Error(fmt.Sprintf(format, args...)) }
func (l logger) Fatalf(format string, args ...any) { l.store.fail(fmt.Errorf(format, args...)) }
