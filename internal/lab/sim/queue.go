package sim

// A queue is a heap of viewers by the time their next phase is due.
type queue []*viewer

func (q *queue) Len() int           { return len(*q) }
func (q *queue) Less(i, j int) bool { return (*q)[i].atSec < (*q)[j].atSec }
func (q *queue) Swap(i, j int)      { (*q)[i], (*q)[j] = (*q)[j], (*q)[i] }

func (q *queue) Push(x any) {
	v, _ := x.(*viewer)
	*q = append(*q, v)
}

func (q *queue) Pop() any {
	last := len(*q) - 1
	v := (*q)[last]
	*q = (*q)[:last]
	return v
}
