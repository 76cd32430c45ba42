package api

import (
	"embed"
	"errors"
	"net/http"
	"slices"

	"github.com/mazzaroth-go/mazzaroth"
)

const (
	aroundConfirmed = 8 // blocks on each side
	maxUnordered    = 32
)

//go:embed page
var page embed.FS

func pageFile(name string) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "+
			"img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-cache")
		http.ServeFileFS(w, r, page, "page/"+name)
	}
}

// DAG is the reply to GET /dag: the blocks around the confirmed one, the latest of the
// order, and then some that are outside it. Parents come before their children.
type DAG struct {
	Best      mazzaroth.Hash `json:"best"`
	Confirmed mazzaroth.Hash `json:"confirmed"`
	Blocks    []DAGBlock     `json:"blocks"`
}

// A DAGBlock is what the page draws of a block.
type DAGBlock struct {
	Hash     mazzaroth.Hash   `json:"hash"`
	Parents  []mazzaroth.Hash `json:"parents"`
	Position uint64           `json:"position"`
	// Role is "chain" on the head chain; "merged" if its work adds weight and
	// "uncounted" if it was merged too late for that; or "unordered".
	Role      string `json:"role"`
	Confirmed bool   `json:"confirmed"`
}

func (s *server) dag(r *http.Request) (DAG, error) {
	count, err := number("count", query(r, "count"), 100, 1, 300)
	if err != nil {
		return DAG{}, err
	}
	best, confirmed := s.Engine.Best(), s.Engine.Confirmed()
	reply := DAG{Best: best.Hash(), Confirmed: confirmed.Hash()}
	var blocks []mazzaroth.Hash
	from := best.Size - min(best.Size, count)
	if low := confirmed.Size - min(confirmed.Size, aroundConfirmed); low < from {
		blocks = s.listKept(low, min(from-low, 2*aroundConfirmed))
	}
	unordered := s.Engine.Unordered()
	blocks = slices.Concat(blocks, s.listKept(from, best.Size-from), unordered[max(0, len(unordered)-maxUnordered):])

	seen, via := map[mazzaroth.Hash]bool{}, map[mazzaroth.Hash]bool{}
	for _, hash := range blocks {
		header, err := s.Engine.Header(hash)
		standing, standingErr := s.Engine.Standing(hash)
		if err = errors.Join(err, standingErr); seen[hash] || errors.Is(err, mazzaroth.ErrPruned) {
			continue
		} else if err != nil {
			return reply, err
		}
		role := "unordered"
		if standing.Via == hash {
			role = "chain"
		} else if standing.Ordered {
			role, via[standing.Via] = "merged", true
		}
		seen[hash] = true
		reply.Blocks = append(reply.Blocks, DAGBlock{hash, header.Parents, standing.Position, role, standing.Confirmed})
	}
	late, err := s.mergedLate(via)
	for i, block := range reply.Blocks {
		if block.Role == "merged" && late[block.Hash] {
			reply.Blocks[i].Role = "uncounted"
		}
	}
	return reply, err
}

// listKept is list, without the positions that this node does not keep. Any other
// error comes again with the next call to the engine.
func (s *server) listKept(from, count uint64) []mazzaroth.Hash {
	for ; count > 0; from, count = from+1, count-1 {
		if blocks, err := s.list(from, count); !errors.Is(err, mazzaroth.ErrPruned) {
			return blocks
		}
	}
	return nil
}

// mergedLate returns what the given blocks merge from beyond the window.
func (s *server) mergedLate(blocks map[mazzaroth.Hash]bool) (late map[mazzaroth.Hash]bool, err error) {
	late = map[mazzaroth.Hash]bool{}
	return late, s.Engine.ReadDAG(func(_ mazzaroth.Hash, _ mazzaroth.DAG, orderer mazzaroth.Orderer) error {
		for block := range blocks {
			merged, _ := orderer.MergeSet(block) // One that is too old to know stays plain.
			for _, m := range merged {
				late[m.Block] = m.Depth > s.params.Window && s.params.Order != mazzaroth.OrderPaper
			}
		}
		return nil
	})
}
