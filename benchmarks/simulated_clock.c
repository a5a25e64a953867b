/* A library to preload, under which MPI_Wtime gives the time that a job would take with one core for each rank.
 *
 * It is a logical clock, built on MPI's profiling interface. A rank's clock runs while the rank uses the CPU outside MPI,
 * and stands still inside MPI. It is put forward whenever the rank would have had to wait:
 *
 * - A rank's messages leave one after another, at BYTES_PER_SECOND, and each arrives LATENCY after its last byte left.
 * - A collective call ends log2(ranks) latencies after the last rank has joined it, plus the time for its bytes.
 *
 * So the clock includes Python, the work on halos, uneven load and waiting. It leaves out contention for memory and for
 * the network. Ranks that share a core also start each turn with cold caches, which real ranks would not.
 *
 * All ranks must be on one node, and two ranks must receive each other's messages in the order of sending. The time
 * spent in an MPI call that is not wrapped here counts as computing.
 */
#include <math.h>
#include <mpi.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#define LATENCY 2e-6
#define SECONDS_PER_CALL 5e-7 /* The sender and the receiver each pay this for a message. */
#define BYTES_PER_SECOND 5e9
#define MAX_IN_FLIGHT 256 /* This is for each pair of ranks. */
#define MAX_OPEN_RECEIVES 4096

/* The arrival times of the messages from one rank to another, as a ring buffer in shared memory. */
typedef struct {
    atomic_long sent;
    atomic_long received;
    double arrivals[MAX_IN_FLIGHT];
} Channel;

typedef struct {
    MPI_Request request;
    int sender;
} OpenReceive;

static MPI_Win window;
static Channel *channels; /* They are indexed by sender * world_size + receiver. */
static int world_rank, world_size;
static double now, link_free_at, cpu_at_resume;
static OpenReceive open_receives[MAX_OPEN_RECEIVES];
static int open_count;

static void fail(const char *reason) {
    fprintf(stderr, "simulated clock: %s\n", reason);
    PMPI_Abort(MPI_COMM_WORLD, 1);
}

static double cpu_seconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

static void pause_clock(void) { now += cpu_seconds() - cpu_at_resume; }

static int resume_clock(int status) {
    cpu_at_resume = cpu_seconds();
    return status;
}

double MPI_Wtime(void) { return now + cpu_seconds() - cpu_at_resume; }

int MPI_Init_thread(int *argc, char ***argv, int required, int *provided) {
    int status = PMPI_Init_thread(argc, argv, required, provided);
    PMPI_Comm_rank(MPI_COMM_WORLD, &world_rank);
    PMPI_Comm_size(MPI_COMM_WORLD, &world_size);
    MPI_Aint bytes = world_rank == 0 ? sizeof(Channel) * world_size * world_size : 0;
    int unit;
    PMPI_Win_allocate_shared(bytes, 1, MPI_INFO_NULL, MPI_COMM_WORLD, &channels, &window);
    PMPI_Win_shared_query(window, 0, &bytes, &unit, &channels);
    if (world_rank == 0) memset(channels, 0, bytes);
    PMPI_Barrier(MPI_COMM_WORLD);
    return resume_clock(status);
}

int MPI_Finalize(void) {
    PMPI_Win_free(&window);
    return PMPI_Finalize();
}

static int size_of(MPI_Comm comm) {
    int size;
    PMPI_Comm_size(comm, &size);
    return size;
}

static int rank_in_world(MPI_Comm comm, int rank) {
    MPI_Group group, world;
    int translated;
    if (rank < 0) fail("a message must name its sender and its receiver");
    PMPI_Comm_group(comm, &group);
    PMPI_Comm_group(MPI_COMM_WORLD, &world);
    PMPI_Group_translate_ranks(group, 1, &rank, world, &translated);
    PMPI_Group_free(&group);
    PMPI_Group_free(&world);
    return translated;
}

static double bytes_of(int count, MPI_Datatype type) {
    int size;
    PMPI_Type_size(type, &size);
    return (double)count * size;
}

/* Point-to-point messages. */

static void take_arrival(int sender) {
    Channel *channel = &channels[sender * world_size + world_rank];
    if (channel->received == channel->sent) fail("a message was sent by a call that is not wrapped");
    now = fmax(now, channel->arrivals[channel->received % MAX_IN_FLIGHT]) + SECONDS_PER_CALL;
    channel->received++;
}

int MPI_Isend(const void *data, int count, MPI_Datatype type, int to, int tag, MPI_Comm comm, MPI_Request *request) {
    pause_clock();
    Channel *channel = &channels[world_rank * world_size + rank_in_world(comm, to)];
    if (channel->sent - channel->received == MAX_IN_FLIGHT) fail("too many messages are in flight");
    now += SECONDS_PER_CALL;
    link_free_at = fmax(link_free_at, now) + bytes_of(count, type) / BYTES_PER_SECOND;
    channel->arrivals[channel->sent % MAX_IN_FLIGHT] = link_free_at + LATENCY;
    channel->sent++;
    return resume_clock(PMPI_Isend(data, count, type, to, tag, comm, request));
}

int MPI_Probe(int from, int tag, MPI_Comm comm, MPI_Status *status) {
    pause_clock();
    return resume_clock(PMPI_Probe(from, tag, comm, status));
}

int MPI_Recv(void *data, int count, MPI_Datatype type, int from, int tag, MPI_Comm comm, MPI_Status *status) {
    pause_clock();
    int result = PMPI_Recv(data, count, type, from, tag, comm, status);
    take_arrival(rank_in_world(comm, from));
    return resume_clock(result);
}

int MPI_Irecv(void *data, int count, MPI_Datatype type, int from, int tag, MPI_Comm comm, MPI_Request *request) {
    pause_clock();
    int result = PMPI_Irecv(data, count, type, from, tag, comm, request);
    if (open_count == MAX_OPEN_RECEIVES) fail("too many receives are open");
    open_receives[open_count++] = (OpenReceive){*request, rank_in_world(comm, from)};
    return resume_clock(result);
}

int MPI_Waitall(int count, MPI_Request *requests, MPI_Status *statuses) {
    pause_clock();
    MPI_Request handles[count + 1]; /* MPI overwrites the handle of a request that is complete. */
    memcpy(handles, requests, count * sizeof(MPI_Request));
    int result = PMPI_Waitall(count, requests, statuses);
    for (int n = 0; n < count; n++) {
        for (int k = 0; k < open_count; k++) {
            if (open_receives[k].request == handles[n]) {
                take_arrival(open_receives[k].sender);
                open_receives[k] = open_receives[--open_count];
                break;
            }
        }
    }
    return resume_clock(result);
}

/* Collective calls. */

static void join(MPI_Comm comm, double bytes) {
    pause_clock();
    PMPI_Allreduce(MPI_IN_PLACE, &now, 1, MPI_DOUBLE, MPI_MAX, comm);
    if (size_of(comm) > 1) now += log2(size_of(comm)) * LATENCY + bytes / BYTES_PER_SECOND;
}

/* Each rank also pays for a message to and from every other. */
static void join_all_to_all(MPI_Comm comm, double bytes) {
    join(comm, bytes);
    now += 2 * (size_of(comm) - 1) * SECONDS_PER_CALL;
}

int MPI_Barrier(MPI_Comm comm) {
    join(comm, 0);
    return resume_clock(PMPI_Barrier(comm));
}

int MPI_Bcast(void *data, int count, MPI_Datatype type, int root, MPI_Comm comm) {
    join(comm, bytes_of(count, type));
    return resume_clock(PMPI_Bcast(data, count, type, root, comm));
}

int MPI_Allreduce(const void *in, void *out, int count, MPI_Datatype type, MPI_Op operation, MPI_Comm comm) {
    join(comm, 2 * bytes_of(count, type));
    return resume_clock(PMPI_Allreduce(in, out, count, type, operation, comm));
}

int MPI_Allgather(const void *in, int in_count, MPI_Datatype in_type, void *out, int count, MPI_Datatype type,
                  MPI_Comm comm) {
    join(comm, size_of(comm) * bytes_of(count, type));
    return resume_clock(PMPI_Allgather(in, in_count, in_type, out, count, type, comm));
}

int MPI_Allgatherv(const void *in, int in_count, MPI_Datatype in_type, void *out, const int *counts, const int *starts,
                   MPI_Datatype type, MPI_Comm comm) {
    double bytes = 0;
    for (int rank = 0; rank < size_of(comm); rank++) bytes += bytes_of(counts[rank], type);
    join(comm, bytes);
    return resume_clock(PMPI_Allgatherv(in, in_count, in_type, out, counts, starts, type, comm));
}

int MPI_Alltoall(const void *in, int in_count, MPI_Datatype in_type, void *out, int count, MPI_Datatype type,
                 MPI_Comm comm) {
    join_all_to_all(comm, size_of(comm) * bytes_of(count, type));
    return resume_clock(PMPI_Alltoall(in, in_count, in_type, out, count, type, comm));
}

int MPI_Alltoallw(const void *in, const int *in_counts, const int *in_starts, const MPI_Datatype *in_types, void *out,
                  const int *counts, const int *starts, const MPI_Datatype *types, MPI_Comm comm) {
    double bytes = 0;
    for (int rank = 0; rank < size_of(comm); rank++) bytes += bytes_of(counts[rank], types[rank]);
    join_all_to_all(comm, bytes);
    return resume_clock(PMPI_Alltoallw(in, in_counts, in_starts, in_types, out, counts, starts, types, comm));
}

int MPI_Comm_split_type(MPI_Comm comm, int kind, int key, MPI_Info info, MPI_Comm *part) {
    join_all_to_all(comm, 0);
    return resume_clock(PMPI_Comm_split_type(comm, kind, key, info, part));
}
