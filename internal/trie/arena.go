package trie

const pageSize = 1 << 14

// An arena hands out zeroed slots by number. Its first page grows as a slice does, so
// that a small tree stays small, and alloc may move the slots. Later pages come whole,
// so growth then copies nothing. With a T that holds no pointers, the garbage
// collector has nothing to scan but the page table.
type arena[T any] struct {
	// A pointer to an array would be checked for nil by a load, which misses the cache.
	pages [][]T
	used  uint32
	freed []uint32
}

func (a *arena[T]) at(i uint32) *T { return &a.pages[i/pageSize][i%pageSize] }

func (a *arena[T]) alloc() uint32 {
	if n := len(a.freed); n > 0 {
		i := a.freed[n-1]
		a.freed = a.freed[:n-1]
		return i
	}
	switch {
	case a.used == 0:
		a.pages = [][]T{make([]T, 16)}
	case a.used%pageSize == 0:
		a.pages = append(a.pages, make([]T, pageSize))
	case int(a.used) == len(a.pages[0]):
		first := make([]T, 2*a.used)
		copy(first, a.pages[0])
		a.pages[0] = first
	}
	a.used++
	return a.used - 1
}

func (a *arena[T]) free(i uint32) {
	var zero T
	*a.at(i) = zero
	a.freed = append(a.freed, i)
}

// maxSpare is the most items that a work list keeps room for between uses.
const maxSpare = 1 << 15

// reuse empties a work list, and lets go of one that a bulk load has blown up.
func reuse[T any](list []T) []T {
	if cap(list) > maxSpare {
		return nil
	}
	return list[:0]
}
