package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/mazzaroth-go/mazzaroth"
)

// Writes are numbered from 1, so that a lost one shows wherever it was.
//
// Write n sets the key ownPrefix+n, and deletes that of write n-1 unless it is the
// first. So a whole store has the keys of its first and its last write, and one that
// lacks some in between has a third. The number of the last is also in a file, for
// when the end is lost: a version byte, the number in 8 bytes, and their CRC-32.
const (
	ownPrefix    = "\xffnode/write/1/"
	tallyFile    = "WRITES"
	tallyVersion = 1
)

// A tally counts a store's writes.
type tally struct {
	dir    string
	file   *os.File // nil if the store is read-only
	writes uint64
}

func writeKey(n uint64) []byte { return binary.BigEndian.AppendUint64([]byte(ownPrefix), n) }

func encodeTally(writes uint64) []byte {
	data := binary.BigEndian.AppendUint64([]byte{tallyVersion}, writes)
	return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
}

func decodeTally(data []byte) (writes uint64, ok bool) {
	if len(data) > 8 {
		writes = binary.BigEndian.Uint64(data[1:])
	}
	return writes, bytes.Equal(data, encodeTally(writes))
}

func (t *tally) start(writes uint64) (err error) {
	if t.file, err = os.OpenFile(filepath.Join(t.dir, tallyFile), os.O_CREATE|os.O_WRONLY, 0o600); err != nil {
		return err
	}
	t.writes = writes
	return errors.Join(t.save(), t.file.Truncate(int64(len(encodeTally(0)))), t.file.Sync())
}

// next returns the records that go with the next write.
func (t *tally) next() []mazzaroth.Record {
	records := []mazzaroth.Record{{Key: writeKey(t.writes + 1), Value: []byte{1}}}
	if t.writes > 1 {
		records = append(records, mazzaroth.Record{Key: writeKey(t.writes)})
	}
	return records
}

// advance follows a synced write. It needs no sync itself: the file may lag, but never leads.
func (t *tally) advance() error {
	t.writes++
	return t.save()
}

func (t *tally) save() error {
	_, err := t.file.WriteAt(encodeTally(t.writes), 0)
	return err
}

func (t *tally) close() error {
	if t.file == nil {
		return nil
	}
	return t.file.Close()
}

// audit returns the number of the store's last write, unless some are lost.
func (s *Store) audit() (writes uint64, err error) {
	dir := s.tally.dir
	var found []uint64
	if err := s.scan([]byte(ownPrefix), func(key, _ []byte) error {
		writes = binary.BigEndian.Uint64(key[len(key)-8:])
		found = append(found, writes)
		return nil
	}); err != nil {
		return 0, err
	}
	if len(found) > 2 || len(found) > 0 && found[0] != 1 {
		return 0, fmt.Errorf("%w: %s lacks some of its %d writes, and has later ones: a log or part of the MANIFEST is gone", mazzaroth.ErrCorrupt, dir, writes)
	}
	data, err := os.ReadFile(filepath.Join(dir, tallyFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, failed(dir, err)
	}
	var loss error
	switch made, known := decodeTally(data); {
	case known && made > writes:
		loss = fmt.Errorf("%s %w: it has %d of %d, so its last log is gone, cut short or damaged", dir, ErrLost, writes, made)
	case !known && !s.files.readLog.Load():
		loss = fmt.Errorf("%s %w: its last log is gone", dir, ErrLost)
	case !known && writes > 0: // The first release kept no tally, and numbered no write.
		loss = fmt.Errorf("%s %w, or may have: their count, in the file %s, is gone or damaged", dir, ErrLost, tallyFile)
	}
	if loss != nil && s.options.AcceptLoss {
		slog.Warn("going on from an earlier state", "cause", loss)
		return writes, nil
	}
	return writes, loss
}

// files is the file system as Pebble sees it. It puts off deleting data until the
// first write, which shows that the engine has found the store sound.
type files struct {
	vfs.FS
	readLog atomic.Bool

	mu       sync.Mutex
	released bool
	held     []string
}

func (f *files) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	if strings.HasSuffix(name, ".log") {
		f.readLog.Store(true)
	}
	return f.FS.Open(name, options...)
}

func (f *files) Remove(name string) error {
	if f.hold(name) {
		return nil
	}
	return f.FS.Remove(name)
}

func (f *files) hold(name string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	ext := filepath.Ext(name)
	if f.released || ext != ".sst" && ext != ".log" && !strings.HasPrefix(filepath.Base(name), "MANIFEST-") {
		return false
	}
	f.held = append(f.held, name)
	return true
}

func (f *files) release() {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, name := range f.held {
		_ = f.FS.Remove(name) // The next run tries again.
	}
	f.released, f.held = true, nil
}
